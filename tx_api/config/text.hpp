#pragma once

#include <string>

#include "base/file_system.hpp"

namespace flextx::api {

// A file that a person typed, as UTF-8 with \n for its line ends, however it was saved. Throws ConfigError if
// it cannot be read, exceeds 256 KiB or has a line over 8 KiB.
std::string read_text(const base::Path& file);

}  // namespace flextx::api
