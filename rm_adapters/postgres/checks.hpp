#pragma once

#include "rm_adapters/common/findings.hpp"
#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

// Whether the server and the role can keep flextx's promises.
Findings inspect(Connection& connection);
// What else `flextx doctor` looks at.
Findings inspect_further(Connection& connection);

}  // namespace flextx::rm::postgres
