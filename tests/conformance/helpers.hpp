#pragma once

#include <functional>
#include <future>

#include "tests/support/database.hpp"

namespace flextx::test {

// Returns once the thread has ended. The work must not use Catch2's assertions.
template <class Work>
auto on_another_thread(Work work) {
  return std::async(std::launch::async, work).get();
}

// Returns what ends a connection from the server's side, and waits until it is gone.
inline std::function<void()> connection_killer(const Database& database, const Client& client) {
  const bool postgres = database.engine() == Engine::postgres;
  const std::string id = client.query(postgres ? "SELECT pg_backend_pid()" : "SELECT CONNECTION_ID()")[0][0];
  return [&database, postgres, id] {
    database.query(postgres ? "SELECT pg_terminate_backend(" + id + ")" : "KILL " + id);
    const std::string find = postgres ? "SELECT 1 FROM pg_stat_activity WHERE pid = "
                                      : "SELECT 1 FROM information_schema.processlist WHERE id = ";
    if (!eventually([&] { return database.query(find + id).empty(); }))
      throw std::runtime_error("the connection did not end");
  };
}

}  // namespace flextx::test
