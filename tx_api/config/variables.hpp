#pragma once

#include <string>
#include <string_view>

namespace flextx::api {

// Replaces each ${NAME} with its value in the environment, and $${ with ${. A value that stands as the user
// or the password of a URL is percent-encoded. Throws std::invalid_argument, with the cure.
std::string expand_variables(std::string_view text);

}  // namespace flextx::api
