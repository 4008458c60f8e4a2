#pragma once

#include <string>

#include "base/file_system.hpp"

namespace flextx::api {

struct FileKind {
  const char* noun;
  const char* cure;  // if it cannot be read
  std::size_t largest;
  bool has_short_lines = true;
  const char* cure_for_encoding = "save the file as UTF-8";
};

// A file that a person typed, as UTF-8 with \n for its line ends, however it was saved. Throws ConfigError if
// it cannot be read, is too large or, unless its kind may, has a line over 8 KiB.
std::string read_text(const base::Path& file, const FileKind& kind);
// The same for bytes that are at hand. `file` is only for messages.
std::string to_text(std::string bytes, const base::Path& file, const FileKind& kind);
// A file with its line ends as they are, and lines of any length.
std::string read_unicode(const base::Path& file, const FileKind& kind);

}  // namespace flextx::api
