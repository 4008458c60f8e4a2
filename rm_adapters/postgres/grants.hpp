#pragma once

#include "xa/extension.hpp"

namespace flextx::rm::postgres {

// See xa::Checks.
std::vector<std::string> least_grants(const std::string& user, xa::Duties duties);

}  // namespace flextx::rm::postgres
