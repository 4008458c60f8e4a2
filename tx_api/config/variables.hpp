#pragma once

#include <string>

#include "base/file_system.hpp"

namespace flextx::api {

enum class Credentials { encoded, as_they_are };

// Replaces ${NAME} and ${NAME:-default} from the environment, ${file:PATH} with the file's content, and $${
// with ${. A value that stands as the user or the password of a URL can be percent-encoded. A relative PATH
// starts at `directory`. Throws std::invalid_argument, with the cure.
std::string expand_variables(std::string_view text, const base::Path& directory,
                             Credentials credentials = Credentials::encoded);

}  // namespace flextx::api
