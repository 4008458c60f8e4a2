#include "rm_adapters/postgres/grants.hpp"

namespace flextx::rm::postgres {

std::vector<std::string> least_grants(const std::string&, xa::Duties) { return {}; }

}  // namespace flextx::rm::postgres
