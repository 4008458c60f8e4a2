// retry, role and abort.
#include "tests/integration/operations/desk.hpp"

namespace flextx::test {
namespace {

TEST_CASE("an operator's order reaches a plan whether or not a program runs it") {
  const auto [order, balance] =
      GENERATE(table<Words, int>({{{"retry"}, 105}, {{"abort"}, 100}, {{"role", "gate", "non-vital"}, 105}}));
  const bool has_owner = GENERATE(true, false);
  const Protocols protocols = has_owner == (balance == 105) ? Protocols{Engine::postgres} : Protocols{};
  CAPTURE(order, has_owner);
  Bank bank(both_servers, "", protocols);
  std::optional<Manager> manager(std::in_place);
  run_to_the_gate(*manager, gated_plan(Bank::deposit_sql(-5), order.front() == "role" ? 2 : 1).build());
  if (!has_owner) manager.reset();
  const std::string id = listed(has_owner ? "running_plan" : "waiting_plan");
  CHECK_THAT(run_cli({"show", id}).output, has("attempt 1 failed: ") && has("gate is to be tried again"));
  if (order.front() == "retry") bank[Engine::postgres].query("CREATE TABLE gate (n INT)");

  Words command = order;
  command.insert(command.begin() + 1, id);
  CHECK(run_cli(command).status == 0);
  // A step that is not vital is still given its retries.
  if (order.front() == "role") eventually([&] { return run_cli({"retry", id}).status == 2; });
  CHECK(all_is_finished());
  CHECK(bank.balances().at(1) == balance);
  CHECK_THAT(run_cli({"list", "--history"}).output, has(short_form(id)));
}

TEST_CASE("an abort does not let a plan without a program run its last step") {
  Bank bank(both_servers);
  PlanBuilder saga("saga");
  saga.add(Step("pay").resource("mysql").run(Bank::deposit_sql(5)).compensate(Bank::deposit_sql(-5)));
  saga.add(Step("last")
               .resource("postgres")
               .after_success("pay")
               .run(Bank::deposit_sql(5))
               .compensate(Bank::deposit_sql(-5)));
  Process program([&] {
    const Client obstacle = bank[Engine::postgres].connect();
    obstacle.query("BEGIN; " + Bank::deposit_sql(0));
    return Manager().run(saga.build()).committed() ? 0 : 1;
  });
  REQUIRE(eventually(
      [&] { return bank[Engine::postgres].number("SELECT COUNT(*) FROM pg_locks WHERE NOT granted") > 0; }));
  program.kill();
  CHECK(run_cli({"abort", listed("waiting_plan")}).status == 0);
  CHECK(all_is_finished());
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a compensation that can never succeed is replaced and a late order is refused") {
  Bank bank(both_servers, "[timeouts]\ndelivery = '100ms'\n");
  Manager manager;
  run_to_the_gate(manager, gated_plan("UPDATE acounts SET balance = balance - 5", 0).build());
  const std::string id = listed("stuck_plan");
  const Ran late = run_cli({"abort", id});
  CHECK(late.status == 1);
  CHECK_THAT(late.errors, has("the plan has been decided"));
  CHECK_THAT(run_cli({"retry", id, "--step", "pya", "--compensate", "SELECT 1"}).errors, has("'pay'"));
  CHECK_THAT(
      run_cli({"retry", id, "--step", "pay", "--compensate", "DELETE FROM accounts /* WHERE id = 1"}).errors,
      has("a comment is never closed"));
  CHECK(run_cli({"resolve", id, "--rollback"}).status == 2);
  CHECK(run_cli({"retry", id, "--step", "pay", "--compensate", Bank::deposit_sql(-5)}).status == 0);
  CHECK(all_is_finished());
  CHECK(bank.balances() == bank.everywhere(100));
}

}  // namespace
}  // namespace flextx::test
