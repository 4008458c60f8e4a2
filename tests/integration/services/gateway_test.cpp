// flextx under another transaction manager.
#include <flextx/flextx.h>
#include <xa.h>

#include <future>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/diagnostics.hpp"
#include "tx_api/shared_transaction.hpp"

namespace flextx::test {
namespace {

constexpr int rmid = 3;
const xa_switch_t& gateway = flextx_gateway_switch;

// Open on the calling thread.
struct Opened {
  explicit Opened(const Bank& bank) {
    if (gateway.xa_open_entry(bank.config().string().data(), rmid, TMNOFLAGS) != XA_OK)
      throw std::runtime_error(flextx_last_error());
  }
  ~Opened() { gateway.xa_close_entry(std::string().data(), rmid, TMNOFLAGS); }
};

int call(int (*entry)(XID*, int, long), long flags = TMNOFLAGS, const char* name = "branch") {
  XID xid = xa::Xid(42, name, "q").raw();
  return entry(&xid, rmid, flags);
}

std::vector<xa::Xid> scan() {
  std::array<XID, 4> page{};
  const int count = gateway.xa_recover_entry(page.data(), page.size(), rmid, TMSTARTRSCAN | TMENDRSCAN);
  if (count < 0) throw std::runtime_error(flextx_last_error());
  return {page.begin(), page.begin() + count};
}

int deposit_and_end(const Bank& bank) {
  if (const int started = call(gateway.xa_start_entry); started != XA_OK) return started;
  bank.deposit(1);
  return call(gateway.xa_end_entry, TMSUCCESS);
}

TEST_CASE("the gateway takes all its resources through each ending") {
  const auto [prepares, commits] =
      GENERATE(table<bool, bool>({{true, true}, {true, false}, {false, true}, {false, false}}));
  Bank bank;
  const Opened opened(bank);
  REQUIRE(deposit_and_end(bank) == XA_OK);
  if (prepares) REQUIRE(call(gateway.xa_prepare_entry) == XA_OK);
  CHECK(scan().size() == (prepares ? 1 : 0));
  // XA lets any thread finish a branch.
  const int result =
      std::async(std::launch::async, [&, flags = prepares ? TMNOFLAGS : TMONEPHASE, commit = commits] {
        const Opened other(bank);
        return commit ? call(gateway.xa_commit_entry, flags) : call(gateway.xa_rollback_entry);
      }).get();
  CHECK(result == XA_OK);
  CHECK(scan().empty());
  CHECK(bank.balances() == bank.everywhere(commits ? 101 : 100));
  CHECK(call(gateway.xa_commit_entry) == XAER_NOTA);
}

TEST_CASE("the gateway follows XA's state tables") {
  Bank bank({Engine::postgres});
  CHECK(call(gateway.xa_start_entry) == XAER_PROTO);
  const Opened opened(bank);
  CHECK(call(gateway.xa_start_entry, TMRESUME) == XAER_NOTA);
  CHECK(gateway.xa_start_entry(nullptr, rmid, TMNOFLAGS) == XAER_INVAL);
  REQUIRE(call(gateway.xa_start_entry) == XA_OK);
  CHECK(call(gateway.xa_start_entry, TMNOFLAGS, "other") == XAER_PROTO);
  CHECK(call(gateway.xa_prepare_entry) == XAER_PROTO);
  CHECK(tx_commit() == TX_PROTOCOL_ERROR);
  bank.deposit(1);
  CHECK(call(gateway.xa_end_entry, TMSUSPEND) == XA_OK);
  CHECK(call(gateway.xa_start_entry) == XAER_DUPID);

  REQUIRE(call(gateway.xa_start_entry, TMNOFLAGS, "reader") == XA_OK);
  CHECK(call(gateway.xa_end_entry, TMSUCCESS, "reader") == XA_OK);
  CHECK(call(gateway.xa_prepare_entry, TMNOFLAGS, "reader") == XA_RDONLY);

  REQUIRE(call(gateway.xa_start_entry, TMRESUME) == XA_OK);
  CHECK(Client::enlisted(Engine::postgres).number("SELECT balance FROM accounts WHERE id = 1") == 101);
  CHECK(call(gateway.xa_end_entry, TMFAIL) == XA_OK);
  CHECK(call(gateway.xa_commit_entry) == XAER_PROTO);
  CHECK(call(gateway.xa_prepare_entry) == XA_RBROLLBACK);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("after a crash the gateway lists its branch and only the superior finishes it") {
  const bool commits = GENERATE(true, false);
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  CAPTURE(commits, protocols);
  Bank bank(all_engines, "", protocols);
  Process program([&] {
    const Opened opened(bank);
    return deposit_and_end(bank) == XA_OK && call(gateway.xa_prepare_entry) == XA_OK ? raise(SIGKILL) : 1;
  });
  REQUIRE(program.wait() == killed);
  CHECK(eventually([] {
    return run_cli({"recover"}).output.find("the manager that drives the gateway") != std::string::npos;
  }));
  CHECK(bank.prepared_count() == 3);

  const Opened opened(bank);
  CHECK((scan() == std::vector{xa::Xid(42, "branch", "q")}));
  CHECK(call(commits ? gateway.xa_commit_entry : gateway.xa_rollback_entry) == XA_OK);
  CHECK(scan().empty());
  CHECK(eventually([&] { return bank.prepared_count() == 0; }));
  CHECK(bank.balances() == bank.everywhere(commits ? 101 : 100));
}

TEST_CASE("one flextx can be the superior of another through the gateway") {
  Bank inner({Engine::postgres, Engine::mysql});
  Bank outer({Engine::sqlite});
  tm::Settings settings = api::load_config(outer.config());
  settings.resources.push_back({"inner", {&flextx_gateway_switch}, inner.config()});
  const auto engine = std::make_shared<tm::Engine>(settings, api::report);
  engine->start();
  const auto work = api::SharedTransaction::begin(engine, {});
  work->execute(work->top(), "sqlite", Bank::deposit_sql(1), {});
  work->enlist(work->top(), "inner");
  inner.deposit(1);
  CHECK(work->commit(work->top(), tm::Transaction::Return::when_completed).outcome == tm::Outcome::committed);
  tm::close_thread_connections();
  CHECK(inner.balances().front() + outer.balances().front() == 202);
}

}  // namespace
}  // namespace flextx::test
