#pragma once

#include <string>
#include <string_view>

namespace flextx::api {

// A resource's URL as its adapter takes it, given one as a console or another tool prints it. A URL of no
// known kind stays as it is. Throws xa::Failure, whose message has the URL to write instead, without its
// password.
std::string to_adapter_url(std::string_view written);
bool has_password(std::string_view url);

}  // namespace flextx::api
