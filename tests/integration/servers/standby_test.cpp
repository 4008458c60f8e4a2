// A synchronous standby that never answers. Failovers to a real one are in tests/faults/hosts.
#include <flextx/flextx.h>

#include <thread>

#include "tests/conformance/other_manager.hpp"
#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/proxy.hpp"
#include "tm/engine/engine.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

// While it lives the server names such a standby, and each wait for that is cancelled.
class AbsentStandby {
 public:
  explicit AbsentStandby(const Database& database)
      : canceller_([this, admin = database.connect()](const std::stop_token& stop) {
          for (; !stop.stop_requested(); std::this_thread::sleep_for(5ms))
            cancelled_ +=
                admin
                    .query("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
                    .size();
        }) {
    // The setting takes effect only when the checkpointer has read it.
    const Client probe = database.connect();
    probe.query("SET client_min_messages = error");
    const bool is_awaited = eventually([&] {
      probe.succeeds(Bank::deposit_sql(0, 2));
      return cancelled_ > 0;
    });
    if (!is_awaited) throw std::runtime_error("no commit waited for the standby");
  }

 private:
  Setting setting_{Engine::postgres, "synchronous_standby_names", "absent"};
  std::atomic<std::size_t> cancelled_ = 0;
  std::jthread canceller_;
};

constexpr const char* no_second_try = "[timeouts]\ndelivery = \"0s\"\n";

// Each would keep the session from waiting, or flextx from hearing that the wait was cancelled.
void set_session(const std::string& setting) {
  if (setting == "a notice receiver") {
    PQsetNoticeReceiver(flextx_postgres("postgres"), [](void*, const PGresult*) {}, nullptr);
  } else {
    Client::enlisted(Engine::postgres).query("SET " + setting);
  }
}

const std::vector<std::string> session_settings{"synchronous_commit = on", "synchronous_commit = local",
                                                "synchronous_commit = off", "client_min_messages = error",
                                                "a notice receiver"};

// Otherwise the markers of its logical branches would go, a failover would bring the decision back, and they
// would be replayed.
TEST_CASE("a table log does not take a decision for deleted while the standby lacks the deletion") {
  Bank bank({Engine::postgres}, "", {Engine::postgres});
  const std::unique_ptr<tm::DecisionLog> log = tm::open_log(api::load_config(bank.config()));
  log->begin_incarnation();
  REQUIRE(log->force(log->incarnation(), {7, {{"postgres"}}}).durability == tm::Durability::durable);
  log->drop({log->incarnation(), 7});
  {
    const AbsentStandby standby(bank[Engine::postgres]);
    CHECK_FALSE(log->flush());
    CHECK_FALSE(log->has({log->incarnation(), 7}));
    CHECK_FALSE(log->flush());
  }
  CHECK(eventually([&] { return log->flush(); }));
}

TEST_CASE("a prepare or a lone commit that the standby has not confirmed is never reported as a commit") {
  const bool is_lone = GENERATE(true, false);
  Bank bank(is_lone ? std::vector{Engine::postgres} : both_servers, no_second_try);
  for (const std::string& setting : session_settings) {
    CAPTURE(is_lone, setting);
    begin_with_deposit(bank);
    set_session(setting);
    {
      const AbsentStandby standby(bank[Engine::postgres]);
      CHECK(tx_commit() == (is_lone ? TX_HAZARD : TX_ROLLBACK));
      CHECK_THAT(flextx_last_error(), has("the synchronous standby has not confirmed"));
    }
    CHECK(tx_close() == TX_OK);
    CHECK(eventually([] { return run_cli({"recover"}).status == 0; }));
  }
  CHECK(bank.prepared_count() == 0);
  CHECK(bank.balances() == bank.everywhere(is_lone ? 125 : 100));
}

TEST_CASE("a decision is kept until the standby has confirmed the commit that the primary shows") {
  Bank bank(both_servers, HookedResource::config() + no_second_try);
  std::int64_t balance = Bank::opening_balance;
  for (const std::string& setting : session_settings) {
    CAPTURE(setting);
    std::optional<AbsentStandby> standby;
    const HookedResource other(between_phases(bank, [&] {
      standby.emplace(bank[Engine::postgres]);
      // flextx goes by what the server said of its standbys for up to a second.
      if (setting != session_settings.front()) std::this_thread::sleep_for(1s);
    }));
    begin_with_deposit(bank);
    set_session(setting);
    CHECK(tx_commit() == TX_OK);
    CHECK(tx_close() == TX_OK);
    CHECK(bank.balances() == bank.everywhere(balance += 5));
    const Ran kept = run_cli({"recover"});
    CHECK(kept.status == 3);
    CHECK_THAT(kept.output, has("the synchronous standby has not confirmed"));
    CHECK(bank.run_files() == 1);

    standby.reset();
    CHECK(run_cli({"recover"}).status == 0);
    CHECK(bank.run_files() == 0);
  }
}

TEST_CASE("another manager gets no scan that lacks a branch which the standby may still hold") {
  Bank bank({Engine::postgres});
  const Ledger ledger(Engine::postgres);
  const Rm rm(ledger);
  REQUIRE(rm.open() == XA_OK);
  const xa::Xid xid = rm.prepared(1);
  REQUIRE(rm.close() == XA_OK);
  {
    const AbsentStandby standby(bank[Engine::postgres]);
    REQUIRE(rm.open() == XA_OK);
    CHECK(rm.commit(xid) == XAER_RMFAIL);
    CHECK(ledger.has_row(1));
    REQUIRE(rm.close() == XA_OK);
    REQUIRE(rm.open() == XA_OK);
    CHECK_THROWS_WITH(rm.recover(), has("the synchronous standby has not confirmed"));
    REQUIRE(rm.close() == XA_OK);
  }
  const auto scans = [&] {
    XID found;
    return rm.open() == XA_OK && rm->xa_recover_entry(&found, 1, rm.rmid(), TMSTARTRSCAN | TMENDRSCAN) == 0;
  };
  CHECK(eventually(scans));
}

TEST_CASE("without a synchronous standby neither a commit nor recovery writes anything to wait for one") {
  Bank bank(both_servers);
  leave_undelivered(bank, Engine::postgres);
  std::atomic<int> writes = 0;
  const Proxy proxy(Engine::postgres, [&](const std::string& request) {
    if (request.find("pg_logical_emit_message(true") != std::string::npos) ++writes;
    return Proxy::Action::pass;
  });
  reroute(bank, Engine::postgres, bank[Engine::postgres].url_at(proxy.port()));
  CHECK(run_cli({"recover"}).status == 0);
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(tx_close() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(110));
  CHECK(writes == 0);
}

}  // namespace
}  // namespace flextx::test
