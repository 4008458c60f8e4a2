#include <fcntl.h>
#include <unistd.h>

#include "tests/integration/plans/agency.hpp"

namespace flextx::test {
namespace {

const std::string flex_trip = FLEXTX_SOURCE_DIR "/examples/plans/flex_trip.toml";

const std::string payment = R"(
[[step]]
name = "pay"
resource = "sqlite"
run = ["UPDATE accounts SET balance = balance + :amount WHERE id = 1", "SELECT typeof(:amount) AS type"]
compensate = "UPDATE accounts SET balance = balance - :amount WHERE id = 1"
)";
const std::string failure = R"(
[[step]]
name = "bad"
resource = "sqlite"
after_success = "pay"
run = "SELECT * FROM missing"
)";

std::string plan_file(const Bank& bank, const std::string& text) {
  return bank.scratch().write("plan.toml", "name = 'p'\n" + text);
}

TEST_CASE("flextx run shows each step's progress and exits with the outcome") {
  const Bank bank({Engine::sqlite});
  const Ran good = run_cli({"run", plan_file(bank, payment), "--set", "amount=5"});
  CHECK(good.status == 0);
  CHECK(good.output == "pay  running\npay  committed\nPlan p committed: pay.\n");
  const Ran bad = run_cli({"run", plan_file(bank, payment + failure), "--set", "amount=5"});
  CHECK(bad.status == 1);
  CHECK_THAT(
      bad.output,
      has("bad  failed: no such table: missing\npay  compensated\nPlan p rolled back: bad: no such table"));
  CHECK(bank.balances() == bank.everywhere(105));
  check_nothing_is_left(bank);
}

TEST_CASE("flextx run binds only a plain whole number as one and repeats nothing under a key") {
  const Bank bank({Engine::sqlite});
  const std::string file = plan_file(bank, payment);
  for (const auto& [option, value, type] :
       {std::array{"--set", "-3", "integer"}, {"--set", "003", "text"}, {"--text", "3", "text"}})
    CHECK_THAT(run_cli({"run", file, "--json", option, std::string("amount=") + value}).output,
               has(std::string(R"("type":")") + type));
  for (const char* repeated : {"false", "true"})
    CHECK_THAT(run_cli({"run", file, "--json", "--key", "k", "--set", "amount=10"}).output,
               has(std::string("\"repeated\":") + repeated));
  CHECK(run_cli({"run", file, "--key", "k", "--set", "amount=11"}).status == 2);
  CHECK(run_cli({"run", file, "--set", "amount=1", "--key", "--json"}).status == 2);
  CHECK(bank.balances() == bank.everywhere(113));
}

TEST_CASE("flextx run refuses bad input with the line and runs nothing") {
  const Bank bank({Engine::sqlite});
  const auto refusal = [&](const std::string& text, const std::string& setting) {
    const Ran ran = run_cli({"run", plan_file(bank, text), "--set", setting});
    CHECK(ran.status == 2);
    return ran.errors;
  };
  CHECK_THAT(refusal(payment, "amuont=1"),
             has("plan.toml:6: step 'pay': the parameter 'amount' is missing (there is 'amuont')"));
  CHECK_THAT(refusal("parameters = {amount = 1}" + payment, "amuont=9"), has("did you mean 'amount'?"));
  CHECK_THAT(refusal(payment + "[[step]]\nname = 'b'\nresource = 'sqlit'\nrun = 'x'", "amount=1"),
             has("plan.toml:10: step 'b': the configuration has no resource 'sqlit'"));
  CHECK_THAT(refusal(payment, "amount"), has("--set takes name=value"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("flextx run rolls the plan back when it is interrupted") {
  const Bank bank({Engine::sqlite});
  Process program({FLEXTX_CLI, "run",
                   plan_file(bank, payment + failure + "retry = {times = 9, every = '1h'}"), "--set",
                   "amount=5"});
  REQUIRE(eventually([&] { return has("attempt 1 failed").match(program.output()); }));
  kill(program.id(), SIGINT);
  CHECK(program.wait() == 1);
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("flextx run asks on a terminal what to do about a failure") {
  const auto [top, answers, status] =
      GENERATE(table<std::string, std::string, int>({{"", "?\nr\ns\n", 0},
                                                     {"", "a\n", 1},
                                                     {"accept = 'pay and bad'", "keep\n", 0},
                                                     {"accept = 'pay and bad'", "a\n", 1}}));
  const Bank bank({Engine::sqlite});
  const std::string file = plan_file(bank, top + payment + failure);
  const int keyboard = posix_openpt(O_RDWR | O_NOCTTY);
  const std::shared_ptr<void> closer(nullptr, [=](void*) { close(keyboard); });
  REQUIRE(unlockpt(keyboard) == 0);
  REQUIRE(write(keyboard, answers.data(), answers.size()) == std::ssize(answers));
  const Ran ran = run(
      {"sh", "-c", R"(exec "$0" run "$1" --set amount=5 <"$2" 2>"$2")", FLEXTX_CLI, file, ptsname(keyboard)});
  CAPTURE(ran.output);
  CHECK(ran.status == status);
  CHECK(has("attempt 2").match(ran.output) == answers.starts_with('?'));
  CHECK(bank.balances() == bank.everywhere(status == 0 ? 105 : 100));
}

TEST_CASE("flextx analyze needs no configuration") {
  const Variable none("FLEXTX_CONFIG", "/nonexistent/flextx.toml");
  const Ran all = run_cli({"analyze", flex_trip});
  CHECK(all.status == 0);
  CHECK_THAT(all.output, has("roll it back:\n  car\n  northwest, united\n  hilton, sheraton, ramada"));
  CHECK_THAT(run_cli({"analyze", flex_trip, "--fail", "northwest"}).output,
             has("the plan commits") && has("(F,S,S,S,N,N)  keeps united, car, hilton"));
  CHECK_THAT(run_cli({"analyze", flex_trip, "--fail", "northwest,united", "--json"}).output,
             has(R"("never_run":["car"])") && !has("committed"));
  CHECK_THAT(run_cli({"analyze", flex_trip, "--fail", "hiltn"}).errors, has("did you mean 'hilton'?"));
  CHECK_THAT(run_cli({"analyze", flex_trip, "--dot"}).output, has("digraph \"flex_trip\""));
  CHECK_THAT(run_cli({"analyze", flex_trip, "--mermaid", "--net"}).output,
             has("flowchart LR") && has("p2 --> s2"));
}

TEST_CASE("flextx analyze rejects a plan that can never commit") {
  const Bank bank({Engine::sqlite});
  const Ran ran = run_cli({"analyze", plan_file(bank, "accept = 'bad and not pay'" + payment + failure)});
  CHECK(ran.status == 2);
  CHECK_THAT(ran.errors, has("no acceptable state can be reached"));
}

}  // namespace
}  // namespace flextx::test
