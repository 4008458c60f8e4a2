#pragma once

#include "tests/faults/crash/crowded_pooler.hpp"

namespace flextx::test {

// SQLite lives in the application and has no connection, so it dies when the application does.
struct Victim {
  enum class Kind {
    application,  // SIGKILL
    connection,   // it breaks, and what the server has sent is lost
    backend,      // the server ends the connection, as at an administrator's command
    server,       // SIGKILL
    pooler,       // SIGKILL; it stands in front of the engine
  };

  Kind kind;
  Engine engine{};
};

// For any victim but the application. The pooler is null if the bank has none.
void strike(Bank& bank, CrowdedPooler* pooler, const Victim& victim);

// The connections to the client's database, other than its own.
Rows other_backends(const Client& client, Engine engine);

}  // namespace flextx::test
