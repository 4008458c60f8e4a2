// Users' text: the names that they give to things, and what is safe to print.
#pragma once

#include <span>
#include <string>
#include <string_view>

namespace flextx::base {

// 1 to 64 ASCII letters, digits, _ and -. Such a name can go into an XID or a file name.
bool is_name(std::string_view text);

// Whether the text holds that word of lower-case ASCII, in any case and even as part of a longer one.
bool mentions(std::string_view text, std::string_view word);

// The one that takes the fewest edits, and the first of equals. Empty if there are none.
std::string_view nearest(std::string_view name, std::span<const std::string_view> known);
// Whether one could be a slip of the fingers for the other.
bool resembles(std::string_view a, std::string_view b);
// "did you mean 'x'?", or "the nearest is 'x'" if that is not very near.
std::string suggest(std::string_view name, std::span<const std::string_view> known);

// With "..." for what is beyond that many bytes, but not from the middle of a character.
std::string shorten(std::string_view text, std::size_t longest);

template <class Texts>
std::string join(const Texts& texts, std::string_view separator = ", ") {
  std::string joined;
  for (const auto& text : texts) joined.append(joined.empty() ? "" : separator).append(text);
  return joined;
}

// Users' data gets into rows and messages, and must not drive the terminal that shows them.
// Valid UTF-8, with a space for each control character that is not in `kept`, and U+FFFD for each stray byte.
std::string printable(std::string_view text, std::string_view kept = "");
// For serialized JSON: escapes DEL and the C1 controls, which JSON lets pass, and replaces stray bytes.
std::string printable_json(std::string_view json);

}  // namespace flextx::base
