#pragma once

#include "xa/extension.hpp"

namespace flextx::rm::mysql {

// See xa::Checks.
std::vector<std::string> least_grants(const std::string& database, const std::string& user,
                                      xa::Duties duties);

}  // namespace flextx::rm::mysql
