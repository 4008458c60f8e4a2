#pragma once

#include <initializer_list>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace flextx::rm {

// The parts of a URL, percent-decoded. Errors are xa::Failure with XAER_INVAL, and never quote the password.
struct Url {
  std::string scheme;
  std::string user;
  std::optional<std::string> password;
  std::string host;
  unsigned port = 0;
  std::string path;
  std::map<std::string, std::string, std::less<>> options;

  static Url parse(std::string_view text);
  // For scheme:path?options, where the path is a file's name and may hold spaces or any other character.
  static Url parse_file(std::string_view text);

  void allow_options(std::initializer_list<std::string_view> known) const;
  // Empty if it is not given. Must be one of `choices` otherwise, if there are any.
  std::string option(std::string_view name, std::initializer_list<std::string_view> choices = {}) const;
};

// One URL for each host of scheme://user@a:1,b:2/path. Any other text is returned as it is.
std::vector<std::string> split_by_host(std::string_view text);

// For text that goes into any part of a URL.
std::string percent_encode(std::string_view text);

[[noreturn]] void bad_url(const std::string& problem);

}  // namespace flextx::rm
