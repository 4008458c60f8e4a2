#include "tx_api/config/variables.hpp"

#include <cctype>
#include <cstdlib>
#include <flextx/errors.hpp>
#include <stdexcept>

#include "rm_adapters/common/url.hpp"
#include "tx_api/config/text.hpp"

namespace flextx::api {
namespace {

constexpr FileKind secret_file{"file", "create it, or correct the path", std::size_t{64} * 1024};

bool is_in_credentials(std::string_view before, std::string_view after) {
  const std::size_t scheme_end = before.find("://");
  if (scheme_end != std::string_view::npos &&
      (before.ends_with("?password=") || before.ends_with("&password=")))
    return true;
  if (scheme_end == std::string_view::npos ||

      before.find_first_of("/@?", scheme_end + 3) != std::string_view::npos)
    return false;
  const std::size_t next = after.find_first_of("/@?");
  return next != std::string_view::npos && after[next] == '@';
}

// A value that is encoded already stays as it is.
std::string encode_credential(std::string_view value) {
  const auto is_hex = [&](std::size_t at) {
    return at < value.size() && std::isxdigit(static_cast<unsigned char>(value[at])) != 0;
  };
  std::string encoded;
  for (std::size_t at = 0; at < value.size(); ++at) {
    const bool starts_escape = value[at] == '%' && is_hex(at + 1) && is_hex(at + 2);
    encoded += starts_escape ? "%" : rm::percent_encode(value.substr(at, 1));
  }
  return encoded;
}

// Without the line ends and blank lines that an editor or `echo` leaves. A password may end in a space.
std::string content_of(const base::Path& file) try {
  std::string content = read_unicode(file, secret_file);
  const std::size_t after_text = content.find_last_not_of(" \t\r\n") + 1;
  content.resize(std::min(content.find_first_of("\r\n", after_text), content.size()));
  if (content.find('\0') != std::string::npos)
    throw ConfigError(file.string() + " holds a NUL character; remove it");
  return content;
} catch (const ConfigError& error) {
  throw std::invalid_argument(error.what());
}

std::string value_of(std::string_view reference) {
  constexpr std::string_view allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_";
  const std::size_t fallback = reference.find(":-");
  const std::string name(reference.substr(0, fallback));
  if (name.empty() || name.find_first_not_of(allowed) != std::string::npos ||
      reference.find("${") != std::string_view::npos) {
    throw std::invalid_argument(
        "${ is not followed by a variable's name and }; write ${NAME}, ${NAME:-default} or ${file:PATH}, or "
        "$${ for the two characters");
  }
  const char* const value = std::getenv(name.c_str());
  if (fallback != std::string_view::npos && (value == nullptr || *value == '\0'))
    return std::string(reference.substr(fallback + 2));
  if (value != nullptr) return value;
  throw std::invalid_argument("the environment variable " + name +
                              " is not set; set it, or write the value in its place");
}

}  // namespace

std::string expand_variables(std::string_view text, const base::Path& directory, Credentials credentials) {
  constexpr std::string_view file_prefix = "file:";
  std::string expanded;
  while (!text.empty()) {
    if (text.starts_with("$${")) {
      expanded += "${";
      text.remove_prefix(3);
    } else if (text.starts_with("${")) {
      const std::size_t end = text.find('}');
      const std::string_view reference = end == std::string_view::npos ? "" : text.substr(2, end - 2);
      const bool is_file = reference.starts_with(file_prefix) && !reference.starts_with("file:-");
      const std::string value =
          is_file ? content_of(directory / reference.substr(file_prefix.size())) : value_of(reference);
      text.remove_prefix(end + 1);
      const bool encodes = credentials == Credentials::encoded && is_in_credentials(expanded, text);
      expanded += !encodes ? value : (is_file ? rm::percent_encode(value) : encode_credential(value));
    } else {
      expanded += text.front();
      text.remove_prefix(1);
    }
  }
  return expanded;
}

}  // namespace flextx::api
