#include "base/text.hpp"

#include <algorithm>
#include <boost/algorithm/hex.hpp>
#include <boost/nowide/utf/utf.hpp>
#include <cctype>
#include <numeric>
#include <vector>

namespace flextx::base {
namespace {

constexpr std::size_t longest_name = 64;

// Levenshtein's, regardless of case.
std::size_t distance(std::string_view a, std::string_view b) {
  const auto lower = [](char c) { return std::tolower(static_cast<unsigned char>(c)); };
  b = b.substr(0, 2 * longest_name);
  std::vector<std::size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char c : a.substr(0, 2 * longest_name)) {
    std::size_t diagonal = row[0]++;
    for (std::size_t j = 1; j < row.size(); ++j) {
      const std::size_t replaced = diagonal + (lower(c) == lower(b[j - 1]) ? 0 : 1);
      diagonal = row[j];
      row[j] = std::min({replaced, row[j] + 1, row[j - 1] + 1});
    }
  }
  return row.back();
}

namespace utf = boost::nowide::utf;

// Unicode's controls are all below U+00A0, so that a char holds one.
template <class Replace>
std::string replace_controls(std::string_view text, Replace replace) {
  std::string shown;
  shown.reserve(text.size());
  while (!text.empty()) {
    auto end = text.begin();
    const utf::code_point point = utf::utf_traits<char>::decode(end, text.end());
    const bool is_stray = point == utf::illegal || point == utf::incomplete;
    const std::string_view bytes = is_stray ? text.substr(0, 1) : std::string_view(text.begin(), end);
    if (is_stray) {
      shown += "\xEF\xBF\xBD";
    } else if (point < 0x20 || (point >= 0x7F && point < 0xA0)) {
      shown += replace(static_cast<char>(point));
    } else {
      shown += bytes;
    }
    text.remove_prefix(bytes.size());
  }
  return shown;
}

}  // namespace

bool is_name(std::string_view text) {
  constexpr std::string_view allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-";
  return !text.empty() && text.size() <= longest_name &&
         text.find_first_not_of(allowed) == std::string_view::npos;
}

bool mentions(std::string_view text, std::string_view word) {
  const auto lower = [](char c) { return c >= 'A' && c <= 'Z' ? static_cast<char>(c | 0x20) : c; };
  return !std::ranges::search(text, word, {}, lower).empty();
}

std::string_view nearest(std::string_view name, std::span<const std::string_view> known) {
  if (known.empty()) return {};
  return std::ranges::min(known, {}, [&](std::string_view other) { return distance(name, other); });
}

bool resembles(std::string_view a, std::string_view b) {
  const std::size_t edits = distance(a, b);
  return edits < std::min(a.size(), b.size()) && edits <= std::max<std::size_t>(2, a.size() / 3);
}

std::string suggest(std::string_view name, std::span<const std::string_view> known) {
  const std::string best(nearest(name, known));
  if (best.empty()) return "there are none";
  return resembles(name, best) ? "did you mean '" + best + "'?" : "the nearest is '" + best + "'";
}

std::string shorten(std::string_view text, std::size_t longest) {
  if (text.size() <= longest) return std::string(text);
  while (longest > 0 && (static_cast<unsigned char>(text[longest]) & 0xC0U) == 0x80U) --longest;
  return std::string(text.substr(0, longest)) + "...";
}

std::string printable(std::string_view text, std::string_view kept) {
  return replace_controls(text, [&](char c) { return kept.find(c) != std::string_view::npos ? c : ' '; });
}

std::string printable_json(std::string_view json) {
  return replace_controls(json,
                          [](char c) { return "\\u00" + boost::algorithm::hex_lower(std::string(1, c)); });
}

}  // namespace flextx::base
