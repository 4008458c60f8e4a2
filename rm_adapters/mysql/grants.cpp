#include "rm_adapters/mysql/grants.hpp"

namespace flextx::rm::mysql {

std::vector<std::string> least_grants(const std::string&, const std::string&, xa::Duties) { return {}; }

}  // namespace flextx::rm::mysql
