#pragma once

#include "xa/extension.hpp"

namespace flextx::api {

// The built-in adapter for a resource's URL, if there is one.
std::optional<xa::Driver> driver_for(const std::string& resource, std::string_view url);

}  // namespace flextx::api
