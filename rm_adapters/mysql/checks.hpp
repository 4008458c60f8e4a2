#pragma once

#include "rm_adapters/common/findings.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// What xa_open insists on.
Findings inspect(Connection& connection);
// What else `flextx doctor` looks at.
Findings inspect_further(Connection& connection);

// Who waits for whom.
const char* lock_waits_query(const Connection& connection);

}  // namespace flextx::rm::mysql
