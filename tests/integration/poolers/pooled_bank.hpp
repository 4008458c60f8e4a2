#pragma once

#include <flextx/flextx.h>
#include <libpq-fe.h>

#include <flextx/flextx.hpp>
#include <future>

#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/pgbouncer.hpp"

namespace flextx::test {

using Keys = PgBouncer::Keys;

// No test gets this far by waiting for a timeout.
inline const std::string patient = "[timeouts]\nlock = \"10m\"\nserver = \"10m\"\n";

// A bank of both servers, with PgBouncer in transaction mode in front of PostgreSQL.
struct PooledBank {
  PooledBank(int size, Keys keys, const Protocols& protocols = {}, const std::string& more = patient)
      : sessions(size), bank(both_servers, more, protocols), pooler(postgres(), "transaction", size) {
    pooler.take_over(bank.config(), keys);
  }

  Database& postgres() { return bank[Engine::postgres]; }

  // Adds lines to PostgreSQL's table of the configuration.
  void add_keys(const std::string& lines) const {
    const std::string heading = "[resources.postgres]\n";
    std::string text = read_file(bank.config());
    bank.scratch().write("flextx.toml", text.insert(text.find(heading) + heading.size(), lines));
  }

  // It takes all the sessions at once, and so also waits until none is held.
  std::string leftovers() const {
    std::vector<Client> clients;
    std::string found;
    for (int i = 0; i < sessions; ++i) {
      clients.push_back(pooler.connect());
      clients.back().query("BEGIN");
      found += PgBouncer::leftovers(clients.back());
    }
    for (const Client& client : clients) client.query("COMMIT");
    return found;
  }

  const int sessions;
  Bank bank;
  PgBouncer pooler;
};

inline void deposit_in_both(Transaction& transaction, int account = 1) {
  for (const Engine engine : both_servers) {
    transaction.execute(to_string(engine), "UPDATE accounts SET balance = balance + :n WHERE id = :id",
                        {{"n", 1}, {"id", account}});
  }
}

// Throws what any of them throws. They are numbered from 1.
inline void run_clients(int count, const std::function<void(int)>& client) {
  std::vector<std::future<void>> all;
  for (int number = 1; number <= count; ++number)
    all.push_back(std::async(std::launch::async, client, number));
  for (std::future<void>& one : all) one.get();
}

}  // namespace flextx::test
