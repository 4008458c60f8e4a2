// What each answer of a service means for a step and for its compensation.
#include <iomanip>

#include "tests/integration/steps/shop.hpp"

namespace flextx::test {
namespace {

const std::string twice_more = "retry = { times = 2 }\n";
const std::string post = "POST /charges";

TEST_CASE("a request and its compensation are the same from a file and from the builder") {
  const Shop shop(always(R"({"id": "ch 1"})"), "headers = { X-Shop = 'north' }\n");
  const Plan from_file = shop.plan(R"(
[[step]]
name = "charge"
run = { endpoint = "pay", path = "/charges", json = { amount = ":total" }, headers = { X-Order = ":order" } }
)" + undo_by_id + failure_after("charge"));
  const Plan built =
      PlanBuilder("p")
          .add(Step("charge")
                   .run(HttpRequest{
                       "pay", "POST", "/charges", R"({"amount": ":total"})", {{"X-Order", ":order"}}})
                   .compensate(HttpRequest{"pay", "DELETE", "/charges/:charge.id"}))
          .add(Step("bad").resource("sqlite").after_success("charge").run("SELECT * FROM missing"))
          .build();
  const PlanReport report =
      Manager(shop.bank.config())
          .run(GENERATE(true, false) ? from_file : built, {{"total", Decimal("19.90")}, {"order", 7}});
  CHECK(report.outcome == PlanOutcome::rolled_back);
  CHECK(report.step("charge").effect == StepEffect::undone);
  CHECK(report.step("charge").results == Parameters{{"id", "ch 1"}});
  REQUIRE(shop.calls() == Lines{post, "DELETE /charges/ch%201"});
  CHECK(shop.service.requests()[0].body == R"({"amount":19.90})");
  CHECK(shop.headers("Idempotency-Key") == Lines{report.id + ".charge", report.id + ".charge.undo"});
  CHECK(shop.headers("Content-Type") == Lines{"application/json", ""});
  CHECK(shop.headers("X-Order") == Lines{"7", ""});
  CHECK(shop.headers("X-Shop") == Lines{"north", "north"});
}

TEST_CASE("the status decides whether a step is tried again and whether it is compensated") {
  const auto [statuses, calls] = GENERATE(table<std::vector<unsigned>, Lines>(
      {{{400, 402, 404, 409, 422, 401, 403, 301, 307}, {post}},
       {{408, 425, 429}, {post, post, post}},
       {{500, 502, 503, 504, 303}, {post, post, post, "DELETE /orders/7"}}}));
  std::atomic<unsigned> status = 0;
  const Shop shop(
      [&](const Request& request) { return Response{request.method == "POST" ? +status : 200, "no"}; });
  Manager manager(shop.bank.config());
  const Plan plan = shop.plan(charge + undo_by_order + twice_more);
  Lines expected;
  for (const unsigned next : statuses) {
    CAPTURE(status = next);
    const PlanReport report = manager.run(plan);
    CHECK((report.finished && !report.committed()));
    CHECK_THAT(report.reason, has("charge: pay: POST /charges was answered with " + std::to_string(next)));
    expected.insert(expected.end(), calls.begin(), calls.end());
    REQUIRE(shop.calls() == expected);
  }
}

TEST_CASE("a step that gets through at last has had one key and is not compensated") {
  const Shop shop(in_turn({{503}, {409}, {201, R"({"id": 4})"}}));
  const PlanReport report = shop.run(charge + undo_by_id + twice_more);
  CHECK(report.committed());
  CHECK(report.step("charge").attempts == 3);
  CHECK(shop.headers("Idempotency-Key") == Lines(3, report.id + ".charge"));
}

TEST_CASE("a rejection does not cancel the doubt that an earlier attempt has left") {
  const Shop shop(in_turn({{500}, {400}}));
  CHECK_FALSE(shop.run(charge + undo_by_order + twice_more).committed());
  CHECK(shop.calls() == Lines{post, post, "DELETE /orders/7"});
}

TEST_CASE("a service that cannot be reached is tried again and needs no compensation") {
  Shop shop(always("{}"));
  shop.service.stop();
  const PlanReport report = shop.run(charge + undo_by_order + twice_more);
  CHECK(report.finished);
  CHECK(report.step("charge").attempts == 3);
  CHECK(report.step("charge").effect == StepEffect::none);
  CHECK_THAT(report.reason, has("was not sent: cannot connect to 127.0.0.1"));
}

TEST_CASE("a retry waits as long as Retry-After says in seconds or as a date") {
  const std::string kind = GENERATE("seconds", "date", "compensation");
  const bool is_date = kind == "date";
  const bool is_compensation = kind == "compensation";
  std::atomic<std::time_t> due = 0;
  std::atomic<bool> came_early = true;
  const Shop shop([&](const Request& request) {
    if (request.method != (is_compensation ? "DELETE" : "POST")) return Response{};
    const std::time_t now = std::chrono::system_clock::to_time_t(std::chrono::system_clock::now());
    came_early = due == 0 || now < due;
    if (due != 0) return Response{};
    due = now + 1;
    const std::time_t when = due;
    std::tm date{};
    std::ostringstream text;
    text << std::put_time(gmtime_r(&when, &date), "%a, %d %b %Y %H:%M:%S GMT");
    return Response{.status = 429, .headers = {{"Retry-After", is_date ? text.str() : "1"}}};
  });
  CHECK(shop.run(charge + undo_by_order + twice_more + failure_after("charge")).finished);
  CHECK(shop.calls().size() == 3);
  CHECK_FALSE(came_early);
}

TEST_CASE("a compensation that needs a lost reply first repeats the request under its key") {
  const auto [second, calls] = GENERATE(table<Response, Lines>(
      {{{200, R"({"id": 9})"}, {post, post, "DELETE /charges/9"}}, {{402}, {post, post}}}));
  const Shop shop(in_turn({{504}, second}));
  const PlanReport report = shop.run(charge + undo_by_id);
  CHECK((report.finished && !report.committed()));
  REQUIRE(shop.calls() == calls);
  CHECK(shop.headers("Idempotency-Key")[1] == report.id + ".charge");
}

TEST_CASE("a reply that the plan cannot use fails its step and is compensated") {
  const auto [body, fault] =
      GENERATE(table<std::string, std::string>({{"<html>", "it is not JSON"},
                                                {R"({"ID": 1})", "it has no field 'id'"},
                                                {"[1]", "item 1 has no field 'id'"}}));
  const Shop shop(always(body));
  const PlanReport report = shop.run(charge + undo_by_order +
                                     "[[step]]\nname = 'b'\nresource = 'sqlite'\nrun = 'SELECT :charge.id'");
  CHECK_THAT(report.reason, has("has succeeded, but the plan cannot use its reply: " + fault));
  CHECK(shop.calls() == Lines{post, "DELETE /orders/7"});
}

TEST_CASE("a field that only a later step lacks does not hold up the compensation") {
  const Shop shop(always(R"({"id": 9})"));
  CHECK(
      shop.run(charge + undo_by_id + "[[step]]\nname = 'b'\nresource = 'sqlite'\nrun = 'SELECT :charge.fee'")
          .finished);
  CHECK(shop.calls() == Lines{post, post, "DELETE /charges/9"});
}

TEST_CASE("a compensation is never sent with null for a result that the service has not given") {
  const Shop shop(always("{}"), impatient);
  const PlanReport report = shop.run(
      charge + "compensate = { endpoint = 'pay', path = '/refunds', json = { charge = ':charge.id' } }");
  CHECK_FALSE(report.finished);
  CHECK_THAT(report.attention.at(0), has("it needs the step's result 'id'"));
  CHECK(std::ranges::count(shop.calls(), "POST /refunds") == 0);
}

TEST_CASE("a DELETE that finds nothing is a compensation that is done and is warned of") {
  const Heard heard;
  const Shop shop([](const Request& request) { return Response{request.method == "POST" ? 200U : 404U}; });
  CHECK(shop.run(charge + undo_by_order + failure_after("charge")).finished);
  CHECK(shop.calls() == Lines{post, "DELETE /orders/7"});
  CHECK_THAT(heard.text(), has("nothing_to_delete: "));
}

TEST_CASE("an operator can drop a compensation that the service keeps refusing") {
  const Shop shop(
      [](const Request& request) { return Response{request.method == "POST" ? 200U : 400U, "late"}; },
      impatient);
  const PlanReport report = shop.run(charge + undo_by_order + failure_after("charge"));
  CHECK_FALSE(report.finished);
  CHECK_THAT(run_cli({"list"}).output, has("stuck_plan") && has("400: late"));
  const auto replace = [&](const std::string& with) {
    const Ran ran = run_cli({"retry", report.id, "--step", "charge", "--compensate", with});
    return ran.output + ran.errors;
  };
  CHECK_THAT(replace("SELECT 1"), has("give 'none'"));
  INFO(replace("none"));
  run_cli({"recover"});
  CHECK_THAT(run_cli({"list"}).output, !has("stuck_plan") && has("heuristic"));
  CHECK(run_cli({"forget", report.id}).status == 0);
  CHECK(run_cli({"list"}).status == 0);
}

TEST_CASE("a step without a compensation that the plan has to undo is on record until it is forgotten") {
  const auto [status, words] =
      GENERATE(table<unsigned, std::string>({{200, "' has happened"}, {500, "' may have happened"}}));
  const Shop shop(always("{}", status), "", {Engine::sqlite, Engine::postgres},
                  {status == 200 ? std::optional(Engine::postgres) : std::nullopt});
  const PlanReport report = shop.run(charge + failure_after("charge"));
  CHECK(report.outcome == PlanOutcome::rolled_back);
  CHECK_THAT(report.attention.at(0), has("step 'charge" + words));
  CHECK(run_cli({"recover"}).status == 3);
  const Ran list = run_cli({"list"});
  CHECK(list.status == 3);
  CHECK_THAT(list.output, has("heuristic") && has(words));
  CHECK_THAT(run_cli({"show", report.id}).output, has(words));
  CHECK(run_cli({"forget", report.id}).status == 0);
  CHECK(run_cli({"list"}).status == 0);
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(shop.calls() == Lines{post});
}

TEST_CASE("a GET and a rejected request leave nothing to undo") {
  const Shop shop(
      [](const Request& request) { return Response{request.method == "GET" ? 200U : 402U, "{}"}; });
  const PlanReport report = shop.run(
      charge + "after_success = 'ask'\n[[step]]\nname = 'ask'\nrun = { endpoint = 'pay', method = 'GET' }");
  CHECK((report.finished && report.attention.empty()));
  CHECK(shop.calls() == Lines{"GET /", post});
  CHECK(run_cli({"list"}).status == 0);
}

TEST_CASE("a step that retries for ever outlasts every kind of failure") {
  const Shop shop(in_turn({{400}, {401}, {429}, {500}, {409}, {200}}));
  const Plan built =
      PlanBuilder("p").add(Step("charge").run(HttpRequest{"pay"}).retry({Retry::forever, 1ms})).build();
  const Plan from_file = shop.plan(charge + "retry = { times = 'forever', every = '1ms' }");
  const PlanReport report = Manager(shop.bank.config()).run(GENERATE(true, false) ? built : from_file);
  CHECK((report.committed() && report.attention.empty()));
  CHECK(shop.headers("Idempotency-Key") == Lines(6, report.id + ".charge"));
}

TEST_CASE("the plan's timeout ends a step that retries for ever") {
  const Shop shop(always("", 429));
  const PlanReport report =
      shop.run("timeout = '200ms'" + charge + undo_by_order + "retry = { times = 'forever' }");
  CHECK((report.finished && !report.committed()));
}

TEST_CASE("flextx recover repeats the request of a killed program under the same key") {
  Gate gate;
  const Shop shop([&](const Request&) { return gate.pass(), Response{200, R"({"id": 9})"}; });
  Process program({FLEXTX_CLI, "run", shop.file(charge + undo_by_id + failure_after("charge"))});
  REQUIRE(shop.await_calls(1));
  program.kill();
  gate.open();
  CHECK(run_cli({"recover"}).status == 0);
  REQUIRE(shop.calls() == Lines{post, post, "DELETE /charges/9"});
  CHECK(shop.headers("Idempotency-Key")[0] == shop.headers("Idempotency-Key")[1]);
}

TEST_CASE("a plan that names an unknown endpoint or lacks a parameter sends nothing") {
  const Shop shop(always("{}"));
  CHECK_THROWS_WITH(
      shop.run(charge + "compensate = { endpoint = 'pey' }"),
      has("plan.toml:6: step 'charge': the configuration has no endpoint 'pey'; did you mean 'pay'?"));
  CHECK_THROWS_WITH(shop.run(charge + "compensate = { endpoint = 'pay', json = [':order'] }"),
                    has("the parameter 'order' is missing"));
  CHECK(shop.calls().empty());
}

}  // namespace
}  // namespace flextx::test
