#pragma once

#include <string>
#include <string_view>

namespace flextx::base {

std::string to_base64(std::string_view bytes);
// Lenient, so check the result by encoding it again.
std::string from_base64(std::string_view text);

}  // namespace flextx::base
