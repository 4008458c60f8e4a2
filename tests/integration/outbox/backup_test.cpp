#include "tests/integration/outbox/mailbox.hpp"
#include "tests/support/dump_tools.hpp"
#include "tests/support/replacement.hpp"

namespace flextx::test {
namespace {

// It adds the order's number to the table `sent`, which has no key, so that work that is done twice shows.
Plan receipt_in(Engine engine) {
  return PlanBuilder("receipt")
      .add(Step("send")
               .resource(to_string(engine))
               .run("INSERT INTO sent VALUES (:order)")
               .compensate("DELETE FROM sent WHERE id = :order")
               .retry({Retry::forever, 10ms}))
      .build();
}

// Orders go to each engine alone and to all together, by turns. Some are rolled back.
void place_orders(const std::stop_token& stop, Manager& manager, const Plan& plan, std::atomic<int>& count) {
  while (!stop.stop_requested()) {
    const int order = ++count;
    try {
      Transaction tx = manager.begin();
      for (int index = 0; const Engine engine : all_engines) {
        if (order % 4 == index++ || order % 4 == 3) place(tx, to_string(engine), order);
      }
      tx.submit(plan, {{"order", order}});
      if (order % 5 != 0) tx.commit();
    } catch (const RolledBack&) {  // Ignored: on a slow machine, a backup may hold it up for too long.
    }
  }
}

// Returns what the restore has printed.
std::string check_restored(const Bank& bank, const std::string& backup) {
  const Replacement copy(bank);
  const Ran restored = copy.restore(backup);
  INFO(restored.errors);
  REQUIRE(restored.status == 0);
  const Manager manager(copy.config());
  Mailbox::await_plans(copy.config());
  std::set<std::int64_t> orders;
  for (const Database& database : copy.databases()) orders.merge(orders_in(database));
  CHECK_FALSE(orders.empty());
  CHECK(orders_in(copy.databases().front(), "SELECT id FROM sent") == Orders(orders.begin(), orders.end()));
  check_no_markers(copy.databases());
  return restored.output;
}

TEST_CASE("backups under submitting traffic restore each order with its plan, and no plan without its order",
          "[.slow]") {
  constexpr int backups = 4;
  const Protocols protocols = GENERATE(from_range(every_log));
  CAPTURE(protocols);
  const DumpTools tools;
  const Bank bank(all_engines, "", protocols);
  bank.databases().front().query("CREATE TABLE sent (id BIGINT)");
  const auto place_of = [&](int backup) { return bank.scratch() / ("backup" + std::to_string(backup)); };
  {
    Manager manager;
    const Plan plan = receipt_in(all_engines.front());
    std::atomic<int> count = 0;
    const auto work = [&](const std::stop_token& stop) { place_orders(stop, manager, plan, count); };
    const std::array traffic{std::jthread(work), std::jthread(work)};
    REQUIRE(eventually([&] { return count > 12; }));
    for (int backup = 0; backup < backups; ++backup) {
      const Ran ran = run_cli({"backup", place_of(backup)});
      INFO(ran.errors);
      REQUIRE(ran.status == 0);
    }
  }
  for (int backup = 0; backup < backups; ++backup) check_restored(bank, place_of(backup));
}

TEST_CASE("a plan that was logged before a backup does not run in the copy if its commit came after") {
  const DumpTools tools;
  Bank bank({Engine::postgres});
  bank[Engine::postgres].query("CREATE TABLE sent (id BIGINT)");
  const auto order = [](int number) {
    return [number](Transaction& tx) {
      place(tx, "postgres", number);
      tx.submit(receipt_in(Engine::postgres), {{"order", number}});
    };
  };
  {
    Manager manager;
    manager.transact(order(1));
    Mailbox::await_plans(bank.config());
  }
  const std::string backup = bank.scratch() / "backup";
  HeldWork work(bank, Engine::postgres, "COMMIT", [&](Manager& own) { own.transact(order(2)); });
  CHECK(run_cli({"backup", backup}).status == 0);
  work.finish();
  CHECK_THAT(check_restored(bank, backup), has("1 plan"));
}

}  // namespace
}  // namespace flextx::test
