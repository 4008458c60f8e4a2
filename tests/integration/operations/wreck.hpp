#pragma once

#include "tests/integration/operations/desk.hpp"

namespace flextx::test {

// A program has died with both servers prepared, before or after its decision.
struct Wreck : Shop {
  explicit Wreck(bool is_decided, const Protocols& protocols = {}, const TransactionOptions& options = {})
      : Shop(protocols, both_servers) {
    const Proxy postgres(Engine::postgres, Proxy::at("COMMIT PREPARED", Proxy::Action::cut));
    const Proxy mysql(Engine::mysql, Proxy::at("XA COMMIT", Proxy::Action::cut));
    configure("", {{Engine::postgres, bank[Engine::postgres].url_at(postgres.port())},
                   {Engine::mysql, bank[Engine::mysql].url_at(mysql.port())}});
    Process program([&] {
      Manager manager;
      Transaction transaction = everywhere(manager, Bank::deposit_sql(5), options);
      fuse.set_hook([&](const HookedResource::Call& call) {
        if (call.name == (is_decided ? "commit" : "prepare") &&
            eventually([&] { return bank.prepared_count() == (protocols.log_host ? 1 : 2); }))
          raise(SIGKILL);
        return XA_OK;
      });
      transaction.commit();
      return 0;
    });
    process = "(process " + std::to_string(program.id()) + ") on ";
    REQUIRE(program.wait() == killed);
    configure();
  }

  std::string process;  // as its origin names the program
};

}  // namespace flextx::test
