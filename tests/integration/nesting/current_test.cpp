// The Object Transaction Service's Current, with suspend and resume.
#include <flextx/flextx.h>

#include <future>

#include "tests/integration/nesting/witness.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

using namespace ots;

TEST_CASE("Current and the TX calls see the same transaction") {
  Bank bank;
  CHECK(Current::get_status() == Status::no_transaction);
  CHECK_THROWS_AS(Current::commit(), NoTransaction);
  Current::begin();
  CHECK(tx_info(nullptr) == 1);
  bank.deposit(1);
  const Coordinator first = current();
  CHECK(tx_commit() == TX_OK);
  CHECK(first.get_status() == Status::committed);
  CHECK(Current::get_transaction_name().empty());

  REQUIRE(tx_begin() == TX_OK);
  CHECK_FALSE(current().is_related_transaction(first));
  bank.deposit(10);
  Current::rollback_only("no funds");
  TXINFO info{};
  CHECK((tx_info(&info) == 1 && info.transaction_state == TX_ROLLBACK_ONLY));
  CHECK(Current::get_status() == Status::marked_rollback);
  CHECK_THROWS_WITH(Current::commit(), "no funds");
  CHECK(tx_info(nullptr) == 0);
  CHECK_THROWS_AS(first.rollback_only(), Inactive);
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("Current's timeout ends the transaction") {
  Bank bank({Engine::sqlite});
  Current::set_timeout(1s);
  Current::begin();
  CHECK(eventually([] { return Current::get_status() == Status::marked_rollback; }));
  CHECK_THROWS_WITH(Current::commit(), has("timed out after 1000 ms"));
}

TEST_CASE("a child's coordinator knows its family and its status follows its parent's") {
  Bank bank({Engine::sqlite});
  Current::begin();
  const Coordinator top = current();
  Current::begin();
  const Coordinator child = current();
  CHECK(child.get_transaction_name() == top.get_transaction_name() + "/1");
  CHECK((child.is_related_transaction(top) && !child.is_same_transaction(top) &&
         child.is_same_transaction(current())));
  Current::commit();
  CHECK(child.get_status() == Status::provisional);
  CHECK(child.get_parent_status() == Status::active);
  top.rollback_only();
  CHECK(child.get_top_level_status() == Status::marked_rollback);
  Current::rollback();
  CHECK(child.get_status() == Status::rolled_back);
}

TEST_CASE("a suspended transaction leaves the thread free and goes on on another") {
  Bank bank({Engine::postgres, Engine::mysql});
  Current::begin();
  const PGconn* const home = flextx_postgres("postgres");
  bank.deposit(1);
  const auto control = Current::suspend();
  bank.deposit(5, 2);
  Current::begin();
  CHECK_THROWS_AS(Current::resume(control), InvalidControl);
  bank.deposit(5, 2);
  Current::commit();
  CHECK(bank.balances(2) == bank.everywhere(110));
  CHECK(bank.balances(1) == bank.everywhere(100));

  std::async(std::launch::async, [&] {
    Current::resume(control);
    bank.deposit(1);
    Current::suspend();
  }).get();
  Current::resume(control);
  CHECK_THROWS_AS(std::async(std::launch::async, [&] { Current::resume(control); }).get(), InvalidControl);
  CHECK_THROWS_AS(std::async(std::launch::async, [&] { control->get_terminator().commit(); }).get(),
                  InvalidControl);
  Current::suspend();
  std::async(std::launch::async, [&] { control->get_terminator().commit(false); }).get();
  CHECK(eventually([&] { return bank.balances(1) == bank.everywhere(102); }));
  CHECK(flextx_postgres("postgres") == home);
  CHECK_THROWS_AS(Current::resume(control), InvalidControl);
}

TEST_CASE("a suspended transaction rolls back with its last control") {
  Bank bank({Engine::sqlite});
  Current::begin();
  bank.deposit(1);
  const Coordinator coordinator = Current::suspend()->get_coordinator();
  CHECK(coordinator.get_status() == Status::rolled_back);
  bank.deposit(5);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("work on a handle from before a resume rolls back with the transaction") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank({engine});
  REQUIRE(tx_open() == TX_OK);
  const Client kept = Client::enlisted(engine);
  Current::resume(std::async(std::launch::async, [] { return Current::begin(), Current::suspend(); }).get());
  kept.query(Bank::deposit_sql(1));
  CHECK_THROWS_WITH(Current::commit(), has("ask for the handle again"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE(
    "a handle that was asked for during a suspension does not commit by itself in a later transaction") {
  Bank bank({Engine::postgres});
  Current::begin();
  const auto control = Current::suspend();
  const Client meanwhile = Client::enlisted(Engine::postgres);
  control->get_terminator().commit();
  Current::begin();
  meanwhile.query(Bank::deposit_sql(1));
  CHECK_THROWS_WITH(Current::commit(), has("ask for the handle again"));
  meanwhile.query(Bank::deposit_sql(10));
  CHECK(bank.balances() == bank.everywhere(110));
}

TEST_CASE("the child of a fork leaves its parent's suspended transaction alone") {
  const OwnKind kind;
  Bank bank({Engine::sqlite});
  Current::begin();
  bank.deposit(1);
  const auto witness = enlist_witness();
  auto control = Current::suspend();
  CHECK(Process([&] { return control.reset(), static_cast<int>(witness->heard.size()); }).wait() == 0);
  control->get_terminator().commit();
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a foreign switch is suspended with its transaction and keeps it on its thread") {
  const HookedResource hooked;
  Bank bank({}, HookedResource::config());
  Current::begin();
  const auto control = Current::suspend();
  CHECK_THROWS_WITH(std::async(std::launch::async, [&] { Current::resume(control); }).get(),
                    has("must stay on the thread"));
  Current::begin();
  CHECK_THROWS_WITH(control->get_terminator().rollback(),
                    has("another transaction on the same foreign switch"));
  Current::commit();
  control->get_terminator().rollback();
  CHECK(hooked.history() == std::vector<std::string>{"start", "end", "start", "end", "commit one phase",
                                                     "start", "end", "rollback"});
}

}  // namespace
}  // namespace flextx::test
