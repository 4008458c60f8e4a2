// A server that forks its workers.
#include <flextx/flextx.h>
#include <unistd.h>

#include <deque>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

int deposit_by_tx(const Bank& bank, int times, int account = 1) {
  for (int i = 0; i < times; ++i) {
    if (tx_begin() != TX_OK) return 1;
    bank.deposit(1, account);
    if (tx_commit() != TX_OK) return 2;
  }
  return 0;
}

TEST_CASE("workers forked after tx_open commit beside their parent") {
  const Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(deposit_by_tx(bank, 1) == 0);
  std::deque<Process> workers;
  for (int i = 0; i < 4; ++i) {
    workers.emplace_back([&] {
      if (i % 2 == 0 && tx_open() != TX_OK) return 3;
      return deposit_by_tx(bank, 20) + tx_close();
    });
  }
  CHECK(deposit_by_tx(bank, 19) == 0);
  for (Process& worker : workers) CHECK(worker.wait() == 0);
  CHECK(bank.balances() == bank.everywhere(200));
  CHECK(bank.run_files() == 1);
}

TEST_CASE("workers forked from a Manager commit beside their parent") {
  const Bank bank;
  Manager manager;
  const auto work = [&] {
    for (int i = 0; i < 20; ++i) {
      Transaction tx = manager.begin();
      for (const Engine engine : all_engines) tx.execute(to_string(engine), Bank::deposit_sql(1));
      tx.commit();
    }
    return 0;
  };
  work();
  Process first(work);
  Process second(work);
  work();
  CHECK(first.wait() == 0);
  CHECK(second.wait() == 0);
  CHECK(bank.balances() == bank.everywhere(180));
}

TEST_CASE("a child forked in mid-transaction has none and does not disturb its parent's") {
  const Bank bank;
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  Process child([] {
    return tx_info(nullptr) == 0 && tx_commit() == TX_PROTOCOL_ERROR && tx_begin() == TX_OK
               ? tx_rollback() + tx_close()
               : 1;
  });
  CHECK(child.wait() == 0);
  CHECK(tx_commit() == TX_OK);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a worker's SQLite commits survive its parent's close") {
  const Bank bank({Engine::sqlite});
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(deposit_by_tx(bank, 1) == 0);
  Process worker([&] {
    deposit_by_tx(bank, 1);
    bank.scratch().write("working", "");
    eventually([&] { return std::filesystem::exists(bank.scratch() / "closed"); });
    return deposit_by_tx(bank, 3);
  });
  REQUIRE(eventually([&] { return std::filesystem::exists(bank.scratch() / "working"); }));
  // Were the worker to trust its parent's locks, this would take itself for the last and delete the WAL.
  CHECK(tx_close() == TX_OK);
  bank.scratch().write("closed", "");
  CHECK(worker.wait() == 0);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a parent that dies is recovered although its child lives on") {
  HookedResource fuse;
  const Bank bank(all_engines, HookedResource::config());
  const Scratch& notes = bank.scratch();
  Process parent([&] {
    if (tx_open() != TX_OK) return 1;
    const Process child([&] {
      eventually([&] { return !std::filesystem::exists(notes.path()); });
      return 0;
    });
    fuse.set_hook(HookedResource::die_at("prepare"));
    return deposit_by_tx(bank, 1);
  });
  REQUIRE(parent.wait() == killed);
  REQUIRE(tx_open() == TX_OK);
  CHECK(deposit_by_tx(bank, 1) == 0);
  CHECK(bank.balances() == bank.everywhere(101));
  CHECK(bank.prepared_count() == 0);
}

}  // namespace
}  // namespace flextx::test
