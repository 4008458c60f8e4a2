#pragma once

#include <flextx/flextx.h>

#include <flextx/flextx.hpp>
#include <map>

#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/process.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {

// A bank with a fuse: a further resource that can stop or kill the program inside a commit.
struct Shop {
  explicit Shop(const Protocols& protocols, const std::vector<Engine>& engines = all_engines)
      : bank(engines, "", protocols) {
    configure();
  }

  // The fuse comes first, so that it hears each call before SQLite does, and before the servers have
  // answered.
  void configure(const std::string& timeouts = "", const std::map<Engine, std::string>& urls = {}) {
    std::string resources = HookedResource::config();
    for (const Database& database : bank.databases()) {
      const Engine engine = database.engine();
      resources +=
          Bank::resource(to_string(engine), urls.contains(engine) ? urls.at(engine) : database.url());
      if (bank.protocols().is_logical(engine)) resources += "protocol = 'logical-log'\n";
    }
    bank.configure(resources + "[timeouts]\n" + timeouts);
  }

  // Begins, and runs the statement on every engine.
  Transaction everywhere(Manager& manager, const std::string& sql,
                         const TransactionOptions& options = {}) const {
    Transaction transaction = manager.begin(options);
    transaction.enlist("hooked");
    for (const Database& database : bank.databases()) transaction.execute(to_string(database.engine()), sql);
    return transaction;
  }

  Transaction deposit(Manager& manager, int account = 1) const {
    return everywhere(manager, Bank::deposit_sql(5, account));
  }

  // A program that deposits 5 and dies at that call to the fuse.
  void crash_at(const std::string& call) {
    Process program([&] {
      Manager manager;
      Transaction transaction = deposit(manager);
      fuse.set_hook(HookedResource::die_at(call));
      transaction.commit();
      return 0;
    });
    REQUIRE(program.wait() == killed);
  }

  bool recovers_fully() const {
    return eventually([&] { return run_cli({"recover"}).status == 0 && bank.leftovers().empty(); });
  }

  HookedResource fuse;
  Bank bank;
};

}  // namespace flextx::test
