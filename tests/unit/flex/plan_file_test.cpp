#include <flextx/flextx.hpp>

#include "tests/support/catch.hpp"
#include "tests/support/scratch.hpp"
#include "tests/unit/flex/rig.hpp"
#include "tm/flex/uses.hpp"

namespace flextx::test {
namespace {

const std::string start = "name = 'p'\n[[step]]\nname = 'car'\nresource = 'db'\nrun = 'x'\n";
const std::string second = start + "[[step]]\nname = 'b'\nresource = 'db'\nrun = 'y'\n";
const std::string calling = start + "[[step]]\nname = 'b'\nrun = { endpoint = 'pay'";

TEST_CASE("a bad plan file is refused with the line and the nearest name") {
  const auto [text, line, message] = GENERATE(table<std::string, int, std::string>({
      {"name = 'p'\n", 1, "the plan has no steps"},
      {start + "compensat = 'y'", 6, "unknown key 'compensat' in [[step]]; did you mean 'compensate'?"},
      {"acept = 'car'\n" + start, 1, "did you mean 'accept'?"},
      {"accept = 'cra or car'\n" + start, 1, "there is no step 'cra'; did you mean 'car'?"},
      {"accept = 'car > 1'\n" + start, 1, "compare values in 'when'"},
      {second + "after_success = 'car and'", 10,
       "step 'b': cannot read 'after_success': expected a step's name"},
      {second + "when = 'cars.id > 1'", 10, "did you mean 'car'?"},
      {second + "when = 'f(x)'", 10, "has no functions"},
      {second + "instead_of = 'b'", 10, "cycle"},
      {second + "parent = 'car'", 5, "it is the parent of 'b', so it cannot have 'run'"},
      {start + "parent = 'car'", 6, "cycle"},
      {start + "expect_rows = [1, 2]", 6, "does not fit"},
      {start + "retry = { times = -1 }", 6, "'times' must be from 0"},
      {start + "retry = 3", 6, "must be a table"},
      {start + "timeout = '5 minutes'", 6, "is not a duration"},
      {start + "vital = 'no'", 6, "must be true or false"},
      {start + "[[step]]\nname = 'car'", 7, "an earlier step has that name"},
      {start + "[[step]]\nname = 'or'", 7, "no word such as 'and'"},
      {start + "[[step]]\nname = 'b'", 6, "it has nothing to run"},
      {start + "[[step]]\nname = 'b'\nrun = 'x'", 8, "its SQL needs a 'resource'"},
      {start + "[[step]]\nname = 'b'\nrun = { code = 'f' }", 6, "without a resource it cannot"},
      {start + "[[step]]\nname = 'b'\nresource = 'db'\nrun = 'x :b.id'", 9, "only its compensation"},
      {second + dependency("b", "serail", "car"), 13, "did you mean 'serial'?"},
      {second + dependency("b", "abort", "b"), 14, "cannot depend on itself"},
      {second + "[[constraint]]\nwhen = 'car'\nenable = 'begin(b)'", 11, "an event is begin(step)"},
      {"name = 'p'\n[step]\nname = 'a'", 2, "write [[step]] above each"},
      {start + "retry = { times = 'always' }", 6, "forever"},
      {calling + ", url = 'http://127.0.0.1' }", 8, "a plan cannot have an address"},
      {calling + ", body = 1 }", 8, "unknown key 'body'"},
      {calling + ", method = 'post' }", 8, "the method must be one of GET, POST"},
      {calling + ", path = 'charges' }", 8, "the path must start with /"},
      {calling + ", path = '/a b' }", 8, "percent-encode it"},
      {calling + ", path = '/a/../b' }", 8, "another path"},
      {calling + ", path = '/:cars.id' }", 8, "did you mean 'car'?"},
      {calling + ", path = '/:b.id' }", 8, "only its compensation"},
      {calling + ", method = 'GET', json = {} }", 8, "a GET has no body"},
      {calling + ", json = '{a: 1}' }", 8, "'json' cannot be read"},
      {calling + ", json = { on = 2025-03-01 } }", 8, "put a date in quotes"},
      {calling + ", headers = { host = 'x' } }", 8, "flextx sees to the header host itself"},
      {calling + ", headers = { 'a b' = 'x' } }", 8, "cannot be the name of a header"},
      {calling + " }\nresource = 'db'", 8, "cannot have a 'resource'"},
      {second + "for_each = ':car'", 10, "without a colon"},
      {second + "for_each = 'b'", 10, "its own rows"},
      {second + "for_each = 'car'\nwhen = 'car.id > 1'", 11, "'when' is tested once"},
      {second + "for_each = 's'\n[[step]]\nname = 's'\nsignal = 'go'", 10, "'s' returns no rows"},
  }));
  CAPTURE(text);
  const Scratch scratch;
  CHECK_THROWS_MATCHES(
      Plan::load(scratch.write("p.toml", text)), PlanError,
      Catch::Matchers::Predicate<PlanError>([&, at = line, wanted = message](const PlanError& error) {
        UNSCOPED_INFO(error.what());
        return has("p.toml:" + std::to_string(at) + ": ").match(error.what()) &&
               has(wanted).match(error.what());
      }));
}

TEST_CASE("a cycle is refused with its steps in order") {
  CHECK_THROWS_WITH(
      plan_of({"free", "a: after_success = 'b'", "b: after_failure = 'c'", "c: when = 'a.x = 1'"}),
      has("a waits for b") && has("b waits for c") && has("c waits for a"));
  CHECK_THROWS_WITH(plan_of({"g group", "a: parent = 'g', after_success = 'g'"}), has("cycle"));
  CHECK_THROWS_WITH(plan_of({"a", "b: instead_of = 'a', after_success = 'c'", "c: after_success = 'a'"}),
                    has("b waits for c") && has("c waits for b"));
  CHECK_THROWS_WITH(plan_of({"a", "b"}, dependency("a", "commit", "b") + dependency("b", "commit", "a")),
                    has("cycle"));
}

TEST_CASE("contradictory dependencies are refused") {
  const std::vector<std::string> optional{"a: vital = false", "b: vital = false"};
  const auto [first, other] = GENERATE(table<std::string, std::string>({{"begin_on_commit", "begin_on_abort"},
                                                                        {"strong_commit", "exclusion"},
                                                                        {"abort", "begin_on_abort"},
                                                                        {"begin_on_commit", "exclusion"}}));
  CHECK_THROWS_WITH(plan_of(optional, dependency("b", first, "a") + dependency("b", other, "a")),
                    has("can never commit"));
  CHECK_THROWS_WITH(plan_of({"a", "b: after_failure = 'a'"}), has("the plan needs both"));
}

TEST_CASE("a plan file may be UTF-16 with CRLF and its SQL is taken as it is") {
  const Scratch scratch;
  std::string wide = "\xFF\xFE";
  for (const char c : start + "compensate = '${NOT_A_VARIABLE}'\n")
    wide += c == '\n' ? std::string("\r\0\n\0", 4) : std::string{c, 0};
  CHECK(Plan::load(scratch.write("p.toml", wide)).analyze().steps == std::vector<std::string>{"car"});
  CHECK_THROWS_WITH(Plan::load(scratch.write("p.toml", std::string(5 << 20, '\n'))), has("exceeds 4096 KiB"));
  CHECK_THROWS_WITH(Plan::load(scratch / "none.toml"), has("cannot read the plan"));
}

TEST_CASE("a logged step whose SQL is not whole can still be given another compensation") {
  const tm::flex::StepDefinition logged{.name = "car", .resource = "db", .run = {{{"x /* note"}}}};
  const auto admit = [&](const std::string& compensation) {
    tm::flex::Definition plan{"p"};
    plan.steps = {logged};
    plan.steps[0].compensate = {{{compensation}}};
    tm::flex::require_whole_sql(tm::flex::Program(plan), 0, sql::Dialect::Family::sqlite, logged);
  };
  CHECK_NOTHROW(admit("y"));
  CHECK_THROWS_WITH(admit("y /* note"), has("a comment is never closed"));
}

}  // namespace
}  // namespace flextx::test
