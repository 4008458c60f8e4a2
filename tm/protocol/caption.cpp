#include "tm/protocol/caption.hpp"

#include <vector>

#include "base/text.hpp"

namespace flextx::tm {

std::string describe(const Caption& caption) {
  constexpr std::size_t longest_key_shown = 100;
  std::vector<std::string> parts;
  if (!caption.label.empty()) parts.push_back("'" + caption.label + "'");
  if (!caption.key.empty()) parts.push_back("key '" + base::shorten(caption.key, longest_key_shown) + "'");
  if (!caption.origin.empty()) parts.push_back("from " + caption.origin);
  return base::printable(base::join(parts));
}

std::string with_caption(const std::string& id, const Caption& caption) {
  const std::string words = describe(caption);
  return words.empty() ? id : id + " (" + words + ")";
}

}  // namespace flextx::tm
