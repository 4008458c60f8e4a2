#pragma once

#include "rm_adapters/common/findings.hpp"
#include "rm_adapters/mysql/connection.hpp"

namespace flextx::rm::mysql {

// What `flextx doctor` says of the settings that a failover rests on, on this server and the URL's other
// hosts. The connection is fit for nothing else afterwards.
Findings inspect_failover(Connection& connection);

}  // namespace flextx::rm::mysql
