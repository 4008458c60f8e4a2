#include "tx_api/config/text.hpp"

#include <iconv.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <flextx/core.hpp>

namespace flextx::api {
namespace {

using namespace std::string_view_literals;

constexpr std::size_t longest_line = std::size_t{8} * 1024;  // which also bounds the depth of a dotted key

std::string read_bytes(const base::Path& file, const FileKind& kind) {
  const std::unique_ptr<std::FILE, int (*)(std::FILE*)> stream(std::fopen(file.c_str(), "rbe"), std::fclose);
  std::string bytes(kind.largest + 1, '\0');
  if (stream) bytes.resize(std::fread(bytes.data(), 1, bytes.size(), stream.get()));
  if (!stream || std::ferror(stream.get()) != 0) {
    throw ConfigError(file.string() + ": cannot read the " + kind.noun + " (" + std::strerror(errno) + "); " +
                      kind.cure);
  }
  return bytes;
}

// Without a byte-order mark, the zero beside an ASCII first character gives UTF-16 away.
const char* encoding_of(std::string_view bytes) {
  if (bytes.starts_with("\xFF\xFE\0\0"sv)) return "UTF-32LE";
  if (bytes.starts_with("\0\0\xFE\xFF"sv)) return "UTF-32BE";
  if (bytes.starts_with("\xFF\xFE") || (bytes.size() > 1 && bytes[1] == '\0')) return "UTF-16LE";
  if (bytes.starts_with("\xFE\xFF") || bytes.starts_with('\0')) return "UTF-16BE";
  return "UTF-8";
}

[[noreturn]] void fail_at_end_of(std::string_view text, const base::Path& file, const std::string& problem) {
  throw ConfigError(file.string() + ":" + std::to_string(std::ranges::count(text, '\n') + 1) + ": " +
                    problem);
}

std::string to_utf8(std::string bytes, const base::Path& file, const FileKind& kind) {
  const std::string encoding = encoding_of(bytes);
  std::string text(2 * bytes.size(), '\0');
  char* in = bytes.data();
  char* out = text.data();
  std::size_t in_left = bytes.size();
  std::size_t out_left = text.size();
  iconv_t converter = iconv_open("UTF-8", encoding.c_str());
  if (reinterpret_cast<std::intptr_t>(converter) != -1) {
    iconv(converter, &in, &in_left, &out, &out_left);
    iconv_close(converter);
  }
  text.resize(text.size() - out_left);
  if (in_left > 0)
    fail_at_end_of(text, file, "the text is not valid " + encoding + "; " + kind.cure_for_encoding);
  return text;
}

std::string decode(std::string bytes, const base::Path& file, const FileKind& kind) {
  if (bytes.size() > kind.largest)
    throw ConfigError(file.string() + ": the file exceeds " + std::to_string(kind.largest / 1024) +
                      " KiB; is it the right one?");
  const std::string decoded = to_utf8(std::move(bytes), file, kind);
  std::string_view rest = decoded;
  while (rest.starts_with("\xEF\xBB\xBF")) rest.remove_prefix(3);
  return std::string(rest);
}

}  // namespace

std::string read_unicode(const base::Path& file, const FileKind& kind) {
  return decode(read_bytes(file, kind), file, kind);
}

std::string read_text(const base::Path& file, const FileKind& kind) {
  return to_text(read_bytes(file, kind), file, kind);
}

std::string to_text(std::string bytes, const base::Path& file, const FileKind& kind) {
  const std::string decoded = decode(std::move(bytes), file, kind);
  std::string_view rest = decoded;
  std::string text;
  while (!rest.empty()) {
    const std::string_view line = rest.substr(0, rest.find_first_of("\r\n"));
    if (kind.has_short_lines && line.size() > longest_line)
      fail_at_end_of(text, file, "the line exceeds 8 KiB; shorten it");
    text.append(line).push_back('\n');
    rest.remove_prefix(line.size());
    rest.remove_prefix(rest.starts_with("\r\n") ? 2 : std::min<std::size_t>(rest.size(), 1));
  }
  return text;
}

}  // namespace flextx::api
