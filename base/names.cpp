#include "base/names.hpp"

#include <algorithm>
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

}  // namespace

bool is_name(std::string_view text) {
  constexpr std::string_view allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-";
  return !text.empty() && text.size() <= longest_name &&
         text.find_first_not_of(allowed) == std::string_view::npos;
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

}  // namespace flextx::base
