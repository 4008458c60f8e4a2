#include "tests/integration/steps/shop.hpp"
#include "tests/support/process.hpp"
#include "tests/support/replacement.hpp"

namespace flextx::test {
namespace {

using Balances = std::vector<std::int64_t>;

// Of the first three accounts.
Balances balances_in(const Bank& bank) {
  return {bank.balances(1).at(0), bank.balances(2).at(0), bank.balances(3).at(0)};
}

std::string sql_step(const std::string& name, Engine engine, const std::string& keys) {
  return "\n[[step]]\nname = '" + name + "'\nresource = '" + to_string(engine) + "'\n" + keys + "\n";
}

// Takes ten times its number from each account up to :last.
std::string debits(Engine engine) {
  return sql_step("lines", engine,
                  "run = 'SELECT id, id * 10 AS amount FROM accounts WHERE id <= :last ORDER BY id'") +
         sql_step("debit", engine, R"(for_each = "lines"
run = "UPDATE accounts SET balance = balance - :lines.amount WHERE id = :lines.id AND balance >= :lines.amount"
expect_rows = 1
)");
}
const std::string credits =
    "compensate = 'UPDATE accounts SET balance = balance + :lines.amount WHERE id = :lines.id'\n";

std::vector<Engine> with_sqlite(Engine engine) {
  return engine == Engine::sqlite ? std::vector{engine} : std::vector{engine, Engine::sqlite};
}

const std::string reservations = R"(
[[step]]
name = "reserve"
for_each = "items"
run = { endpoint = "pay", path = "/items/:items" }
compensate = { endpoint = "pay", method = "DELETE", path = "/holds/:reserve.id" }
)";
const Parameters three_items{{"items", List{"a", "b", "c"}}};

Response hold(const Request& request) { return {200, R"({"id": "h)" + request.target.substr(7) + "\"}"}; }

TEST_CASE("for_each does all its rows or none and so does its compensation") {
  const Engine engine = GENERATE(from_range(all_engines));
  const Heard heard;
  const Shop shop(always(""), "", with_sqlite(engine));
  for (const std::string& compensation : {credits, std::string()}) {
    CHECK_THAT(shop.run(debits(engine) + compensation, {{"last", 12}}).reason,
               has("debit: row 11: expected 1 row, got 0"));
    CHECK(shop.run(debits(engine) + compensation, {{"last", 0}}).committed());
    const PlanReport undone = shop.run(debits(engine) + compensation + failure_after("debit"), {{"last", 3}});
    CHECK(undone.step("debit").effect == StepEffect::undone);
    CHECK(balances_in(shop.bank) == Balances{100, 100, 100});
  }
  CHECK(shop.run(debits(engine) + credits, {{"last", 3}}).committed());
  CHECK(shop.run(debits(engine), {{"last", 2}}).committed());
  CHECK(balances_in(shop.bank) == Balances{80, 60, 70});
  CHECK(shop.bank.prepared_count() == 0);
  CHECK_THAT(heard.text(), !has("several_rows"));
}

TEST_CASE("a compensation goes backwards with each row's own results even after a restart") {
  const Engine engine = GENERATE(from_range(all_engines));
  Gate gate;
  const Shop shop([&](const Request&) { return gate.pass(), Response{400}; }, "", {engine});
  const std::string steps =
      sql_step("lines", engine, "run = 'SELECT id FROM accounts WHERE id IN (:ids)'") +
      sql_step("twice", engine, R"(for_each = "ids"
after_success = "lines"
run = ["SELECT balance FROM accounts WHERE id = :ids", "UPDATE accounts SET balance = balance * 2 + id WHERE id = :ids"]
compensate = "UPDATE accounts SET balance = :twice.balance WHERE id = :ids")") +
      sql_step("note", engine, R"toml(for_each = "lines"
after_success = "twice"
run = "INSERT INTO transfers VALUES (:lines.id)"
compensate = "DELETE FROM transfers WHERE id = :lines.id")toml") +
      "[[step]]\nname = 'ask'\nafter_success = 'note'\nrun = { endpoint = 'pay', method = 'GET' }";
  Process program({FLEXTX_CLI, "run", shop.file(steps), "--list", "ids=1,3,1"});
  REQUIRE(shop.await_calls(1));
  program.kill();
  gate.open();
  CHECK(balances_in(shop.bank) == Balances{403, 100, 203});
  CHECK(shop.bank.databases()[0].number("SELECT count(*) FROM transfers") == 2);
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(balances_in(shop.bank) == Balances{100, 100, 100});
  CHECK(shop.bank.databases()[0].number("SELECT count(*) FROM transfers") == 0);
}

TEST_CASE("for_each goes through the items of a reply on every engine") {
  const Engine engine = GENERATE(from_range(all_engines));
  const Shop shop(in_turn({{200, R"([{"id": 1, "price": {"net": 5}}, {"id": 3, "price": {"net": 7}}])"},
                           {200, "[]"},
                           {200, R"([{"id": 1, "price": {"net": 5}}, {"id": 3}])"},
                           {200, R"({"id": 1, "price": {"net": 5}})"}}),
                  "", {engine});
  const std::string steps = charge + undo_by_order + sql_step("debit", engine, R"(for_each = "charge"
run = "UPDATE accounts SET balance = balance - :charge.price.net WHERE id = :charge.id")");
  CHECK(shop.run(steps).committed());
  CHECK(shop.run(steps).committed());
  CHECK_THAT(shop.run(steps).reason, has("item 2 has no field 'price.net'"));
  CHECK_THAT(shop.run(steps).reason, has("for_each needs an array"));
  CHECK(balances_in(shop.bank) == Balances{95, 100, 93});
}

TEST_CASE("a step that has only read is not prepared while its plan waits, unless it has locked a row") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  const auto [ending, prepared] = GENERATE(table<std::string, std::size_t>({{"", 0}, {" FOR  UPDATE", 1}}));
  CAPTURE(engine, ending);
  const Shop shop(hold, "", {engine});
  Manager manager(shop.bank.config());
  const PlanRun run = manager.submit(
      shop.plan(sql_step("read", engine, "run = 'SELECT balance FROM accounts WHERE id = 1" + ending + "'") +
                "[[step]]\nname = 'wait'\nsignal = 'go'\nafter_success = 'read'\n"));
  REQUIRE(eventually([&] { return run.report().step("wait").state == StepState::executing; }));
  CHECK(shop.bank.prepared_count() == prepared);
  manager.signal(run.report().id, {"go"});
  const PlanReport report = run.wait();
  CHECK(report.committed());
  CHECK(report.step("read").results.at("balance") == Value(100));
}

TEST_CASE("plans whose rows deadlock with the compensations of others commit all the same") {
  const Shop shop(hold, "", {Engine::mysql, Engine::sqlite});
  Manager manager(shop.bank.config());
  const std::string steps = sql_step("debit", Engine::mysql, R"(for_each = "ids"
run = "UPDATE accounts SET balance = balance - 1 WHERE id = :ids"
compensate = "UPDATE accounts SET balance = balance + 1 WHERE id = :ids")");
  const std::array plans{shop.plan(steps), shop.plan(steps + failure_after("debit"))};
  std::vector<PlanRun> runs;
  runs.reserve(24);
  for (std::size_t i = 0; i < 24; ++i)
    runs.push_back(manager.submit(plans.at(i % 2), {{"ids", List{1, 2, 3}}}));
  for (std::size_t i = 0; i < runs.size(); ++i) CHECK(runs[i].wait().committed() == (i % 2 == 0));
  CHECK(balances_in(shop.bank) == Balances{88, 88, 88});
}

TEST_CASE("a command that is soon over leaves a detached plan alone, and list says so also after a restore") {
  const Shop shop(hold);
  const std::string plan = shop.file(reservations);
  CHECK(run_cli({"run", plan, "--detach", "--list", "items=a,"}).status == 2);
  REQUIRE(run_cli({"run", plan, "--detach", "--list", "items=a"}).status == 0);
  CHECK(run_cli({"exec", "--dry-run", "sqlite=SELECT 1"}).status == 0);
  const std::string backup = shop.bank.scratch() / "backup";
  REQUIRE(run_cli({"backup", backup}).status == 0);
  CHECK(shop.calls().empty());

  const Replacement copy(shop.bank);
  REQUIRE(copy.restore(backup).status == 0);
  const Variable restored("FLEXTX_CONFIG", copy.config());
  CHECK_THAT(run_cli({"list"}).output, has("no process runs it"));
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(shop.calls() == Lines{"POST /items/a"});
}

TEST_CASE("for_each takes 10000 rows and refuses one more") {
  const Shop shop(always(""));
  StepLibrary library;
  std::atomic<int> calls = 0;
  library.define({"count"}, [&](StepContext&) { ++calls; });
  Manager manager(shop.bank.config(), std::move(library));
  const Step each = Step("each").resource("sqlite").run(Code{"count"});
  const Plan over_rows = PlanBuilder("p")
                             .add(Step("rows").resource("sqlite").run(
                                 "SELECT 1 AS n FROM accounts, accounts, accounts LIMIT :n"))
                             .add(Step(each).for_each("rows"))
                             .build();
  const Plan over_list = PlanBuilder("p").add(Step(each).for_each("items")).build();
  CHECK_THAT(manager.run(over_rows, {{"n", 10'001}}).reason, has("over 10,000 rows"));
  CHECK_THROWS_WITH(manager.run(over_list, {{"items", List(std::vector<int>(10'001))}}),
                    has("over 10,000 items"));
  CHECK_THROWS_WITH(manager.run(over_list, {{"items", 1}}), has("which is not a list"));
  CHECK_THROWS_WITH(manager.run(over_list), has("parameter 'items'"));
  CHECK(calls == 0);
  CHECK(manager.run(over_rows, {{"n", 10'000}}).committed());
  CHECK(manager.run(over_list, {{"items", List(std::vector<int>(10'000))}}).committed());
  CHECK(calls == 20'000);
}

TEST_CASE("a list parameter may have a default or be empty and is part of what a key stands for") {
  const Shop shop(always(""));
  const std::string file = shop.file("parameters = { ids = [1, 2] }" + sql_step("add", Engine::sqlite, R"toml(
run = "UPDATE accounts SET balance = balance + 1 WHERE id IN (:ids)")toml"));
  CHECK(run_cli({"run", file}).status == 0);
  CHECK(run_cli({"run", file, "--list", "ids="}).status == 0);
  for (const auto& [list, status] : {std::pair("ids=2,3", 0), {"ids=2,3", 0}, {"ids=2,4", 2}})
    CHECK(run_cli({"run", file, "--key", "k", "--list", list}).status == status);
  CHECK(balances_in(shop.bank) == Balances{101, 102, 101});
}

TEST_CASE("an HTTP step sends a request with a key of its own for each row") {
  const Shop shop(hold);
  const PlanReport report = shop.run(reservations + failure_after("reserve"), three_items);
  CHECK(shop.calls() == Lines{"POST /items/a", "POST /items/b", "POST /items/c", "DELETE /holds/hc",
                              "DELETE /holds/hb", "DELETE /holds/ha"});
  const std::string key = report.id + ".reserve.";
  CHECK(shop.headers("Idempotency-Key") ==
        Lines{key + "1", key + "2", key + "3", key + "3.undo", key + "2.undo", key + "1.undo"});
}

TEST_CASE("when a service refuses one row only the rows before it are undone") {
  const unsigned status = GENERATE(400U, 403U, 409U, 429U);
  const Shop shop([&](const Request& request) {
    return request.target == "/items/b" ? Response{status} : hold(request);
  });
  const PlanReport report = shop.run(reservations, three_items);
  CHECK(report.finished);
  CHECK_THAT(report.reason, has("row 2: pay: POST /items/:items was answered with"));
  CHECK(shop.calls() == Lines{"POST /items/a", "POST /items/b", "DELETE /holds/ha"});
}

TEST_CASE("every row that a service has carried out is undone when one outcome is unknown") {
  const Response held{200, R"({"id": 1})"};
  const Response other{200, R"({"id": 2})"};
  const auto [answers, retry] = GENERATE_COPY(table<std::vector<Response>, std::string>(
      {{{held, {500}, held, other}, ""},
       {{held, {429}, held, {500}, held, other}, "retry = { times = 1 }"},
       // No earlier request for the third row can be under way, so its 409 is a rejection.
       {{held, {500}, held, other, {409}}, "retry = { times = 1 }"}}));
  const Shop shop(in_turn(answers));
  CHECK(shop.run(reservations + retry, three_items).finished);
  const Lines calls = shop.calls();
  REQUIRE(calls.size() == answers.size() + 2);
  CHECK(Lines(calls.end() - 2, calls.end()) == Lines{"DELETE /holds/2", "DELETE /holds/1"});
}

TEST_CASE("code runs once for each row and a later step can go through its results") {
  const Shop shop(always(""));
  Lines calls;
  StepLibrary library;
  library.define({"hold"}, [&](StepContext& step) {
    calls.push_back(step.idempotency_key());
    const std::int64_t id = step.value("ids").integer();
    return id > 0 ? Parameters{{"account", id + 1}} : Parameters();
  });
  library.define({"free"}, [&](StepContext& step) {
    if (!step.value("hold.account").is_null()) calls.push_back(step.value("hold.account").as<std::string>());
  });
  Manager manager(shop.bank.config(), std::move(library));
  const Plan plan = PlanBuilder("p")
                        .add(Step("hold").for_each("ids").run(Code{"hold"}).compensate(Code{"free"}))
                        .add(Step("debit").resource("sqlite").for_each("hold").run(
                            "UPDATE accounts SET balance = 0 WHERE id = :hold.account", 1))
                        .build();
  const PlanReport undone = manager.run(plan, {{"ids", List{1, 99}}});
  CHECK(calls == Lines{undone.id + ".hold.1", undone.id + ".hold.2", "100", "2"});
  CHECK_THAT(manager.run(plan, {{"ids", List{1, 0}}}).reason,
             has("row 2: the plan uses its result 'account'"));
  CHECK(manager.run(plan, {{"ids", List{1, 2}}}).committed());
  CHECK(balances_in(shop.bank) == Balances{100, 0, 0});
}

TEST_CASE("for_each goes through the rows of the contingent step that took its source's place") {
  const Shop shop(always(""));
  const std::string steps = sql_step("lines", Engine::sqlite, "run = 'SELECT id FROM missing'") +
                            sql_step("spare", Engine::sqlite,
                                     "instead_of = 'lines'\nrun = 'SELECT id FROM accounts WHERE id < 3'") +
                            sql_step("first", Engine::sqlite,
                                     "for_each = 'lines'\nrun = 'DELETE FROM missing WHERE id = :lines.id'") +
                            sql_step("second", Engine::sqlite, R"(instead_of = "first"
for_each = "lines"
run = "UPDATE accounts SET balance = 0 WHERE id = :lines.id")");
  CHECK(shop.run(steps).committed());
  CHECK(balances_in(shop.bank) == Balances{0, 0, 100});
}

TEST_CASE("one request can take the place of a step that has sent one for each row") {
  const Shop shop(
      [](const Request& request) { return request.target == "/items/b" ? Response{409} : hold(request); });
  const PlanReport report = shop.run(
      reservations +
          "[[step]]\nname = 'all'\ninstead_of = 'reserve'\nrun = { endpoint = 'pay', path = '/items/all' }",
      three_items);
  CHECK((report.committed() && report.finished));
  CHECK_THAT(shop.calls(), Catch::Matchers::UnorderedEquals(Lines{"POST /items/a", "POST /items/b",
                                                                  "DELETE /holds/ha", "POST /items/all"}));
}

TEST_CASE("a result that stands for several rows gives a warning that names the cure") {
  const Shop shop(always(R"([{"id": 1}, {"id": 2}])"));
  const auto warnings = [&](const std::string& source) {
    const Ran ran =
        run_cli({"run", shop.file(source + sql_step("use", Engine::sqlite, "run = 'SELECT :charge.id'"))});
    CHECK(ran.status == 0);
    return ran.errors;
  };
  const auto query = [](const std::string& rows) {
    return sql_step("charge", Engine::sqlite, "run = 'SELECT id FROM accounts LIMIT " + rows + "'");
  };
  for (const std::string& source : {charge, query("2")})
    CHECK_THAT(warnings(source), has(":charge.id is only the first") && has("for_each = \"charge\""));
  CHECK(warnings(query("1")).empty());
}

TEST_CASE("for_each refuses to take the first row of an earlier query for all of them") {
  const Shop shop(always(""));
  const std::string steps =
      sql_step("lines", Engine::sqlite,
               "run = ['SELECT id FROM accounts', 'SELECT count(*) AS n FROM accounts']") +
      sql_step("debit", Engine::sqlite,
               "for_each = 'lines'\nrun = 'DELETE FROM accounts WHERE id = :lines.id'");
  CHECK_THAT(shop.run(steps).reason, has("put that query last"));
}

}  // namespace
}  // namespace flextx::test
