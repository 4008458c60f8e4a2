#include "tx_api/config/variables.hpp"

#include <cctype>
#include <cstdlib>
#include <stdexcept>

#include "rm_adapters/common/url.hpp"

namespace flextx::api {
namespace {

bool is_in_credentials(std::string_view before, std::string_view after) {
  const std::size_t scheme_end = before.find("://");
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

const char* value_of(const std::string& name) {
  constexpr std::string_view allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_";
  if (name.empty() || name.find_first_not_of(allowed) != std::string::npos) {
    throw std::invalid_argument(
        "${ is not followed by a variable's name and }; write ${NAME}, or $${ for the two characters");
  }
  if (const char* const value = std::getenv(name.c_str())) return value;
  throw std::invalid_argument("the environment variable " + name +
                              " is not set; set it, or write the value in its place");
}

}  // namespace

std::string expand_variables(std::string_view text) {
  std::string expanded;
  while (!text.empty()) {
    if (text.starts_with("$${")) {
      expanded += "${";
      text.remove_prefix(3);
    } else if (text.starts_with("${")) {
      const std::size_t end = text.find('}');
      const char* const value =
          value_of(std::string(end == std::string_view::npos ? "" : text.substr(2, end - 2)));
      text.remove_prefix(end + 1);
      expanded += is_in_credentials(expanded, text) ? encode_credential(value) : value;
    } else {
      expanded += text.front();
      text.remove_prefix(1);
    }
  }
  return expanded;
}

}  // namespace flextx::api
