#pragma once

#include <string>

#include "tm/protocol/identity.hpp"

namespace flextx::tm {

// What tells an operator which transaction or plan an id stands for. Each is empty if it is not known. No
// decision rests on it.
struct Caption {
  std::string label;  // of a transaction, or a plan's name
  std::string key;
  std::string origin;  // the process that began it: "shop (process 4711) on web-3"

  bool operator==(const Caption&) const = default;
};

// "'checkout', key 'order 17', from shop (process 4711) on web-3", or as much of that as is known.
std::string describe(const Caption& caption);
// The id, and then that in brackets.
std::string with_caption(const std::string& id, const Caption& caption);
inline std::string to_text(const TransactionId& id, const Caption& caption) {
  return with_caption(to_text(id), caption);
}

}  // namespace flextx::tm
