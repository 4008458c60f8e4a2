// The twelve dependencies of ACTA, each of j on i, and the user's own constraints.
#include "tests/support/catch.hpp"
#include "tests/unit/flex/rig.hpp"

namespace flextx::test {
namespace {

Rig rig_with(const std::string& kind, const std::string& i = "i", const std::string& j = "j") {
  return Rig(plan_of(
      {i + ": vital = false, after_success = 'gate'", j + ": vital = false", "gate: vital = false", "last"},
      dependency("j", kind, "i")));
}

// Both are at work, if j need not wait to begin.
Rig running(const std::string& kind, const std::string& i = "i", const std::string& j = "j") {
  Rig rig = rig_with(kind, i, j);
  rig.start();
  rig.succeed("gate");
  return rig;
}

TEST_CASE("the five begin dependencies start a step at the right event") {
  struct Row {
    std::string kind;
    bool on_begin, on_success, on_failure, on_skip;
  };
  const Row row = GENERATE(Row{"begin", true, false, false, false}, Row{"serial", false, true, true, false},
                           Row{"begin_on_commit", false, true, false, false},
                           Row{"begin_on_abort", false, false, true, false},
                           Row{"weak_begin_on_commit", false, true, true, true});
  CAPTURE(row.kind);
  const auto starts_j = [](const std::string& asked) { return asked.find("work j") != std::string::npos; };
  Rig rig = rig_with(row.kind);
  CHECK_FALSE(starts_j(rig.start()));
  SECTION("i is skipped") { CHECK(starts_j(rig.fail("gate")) == row.on_skip); }
  SECTION("i runs") {
    CHECK(starts_j(rig.succeed("gate")) == row.on_begin);
    SECTION("and succeeds") { CHECK(starts_j(rig.succeed("i")) == row.on_success); }
    SECTION("and fails") { CHECK(starts_j(rig.fail("i")) == row.on_failure); }
  }
}

TEST_CASE("a commit dependency lets a step work but not commit before the other has ended") {
  Rig rig = running("commit");
  CHECK(rig.succeed("j").empty());
  CHECK((GENERATE(true, false) ? rig.succeed("i") : rig.fail("i")) == "conclude j");
}

TEST_CASE("a commit dependency on a prepared step holds the other too and orders phase two") {
  Rig rig = running("commit", "i held");
  rig.succeed("i");
  rig.succeed("j");
  CHECK(rig.succeed("last") == "commit i");
  CHECK(rig.finish("i") == "commit j");
}

TEST_CASE("a termination dependency delays a failure as well") {
  Rig rig = running("termination");
  rig.fail("j");
  CHECK(rig.states() == "EESE");
  rig.succeed("i");
  CHECK(rig.states() == "SFSE");
}

TEST_CASE("a strong commit dependency keeps the other step only with this one") {
  Rig rig = running("strong_commit");
  rig.succeed("i");
  CHECK(rig.fail("j") == "compensate i");
}

TEST_CASE("an abort dependency undoes a step that has committed and a weak one does not") {
  const bool weak = GENERATE(false, true);
  Rig rig = running(weak ? "weak_abort" : "abort");
  SECTION("after its commit") {
    rig.succeed("j");
    CHECK(rig.fail("i") == (weak ? "" : "compensate j"));
  }
  SECTION("before it") { CHECK(rig.fail("i") == "cancel j"); }
}

TEST_CASE("a weak abort dependency takes a prepared step for one that has not committed") {
  Rig rig = running("weak_abort", "i", "j held");
  rig.succeed("j");
  CHECK(rig.fail("i") == "roll_back j");
}

TEST_CASE("an exclusion dependency lets a step commit only if the other does not") {
  Rig rig = running("exclusion");
  CHECK(rig.succeed("j").empty());
  SECTION("it does") { CHECK(rig.succeed("i") == "discard j"); }
  SECTION("it does not") { CHECK(rig.fail("i") == "conclude j"); }
}

TEST_CASE("a force-commit-on-abort dependency makes a step vital once the other has failed") {
  const bool i_succeeds = GENERATE(false, true);
  const bool j_succeeds = GENERATE(false, true);
  Rig rig = running("force_commit_on_abort");
  rig.succeed("last");
  i_succeeds ? rig.succeed("i") : rig.fail("i");
  j_succeeds ? rig.succeed("j") : rig.fail("j");
  CHECK(rig.outcome() == (i_succeeds || j_succeeds ? PlanOutcome::committed : PlanOutcome::rolled_back));
}

TEST_CASE("a user's constraint joins the others") {
  Rig rig(plan_of({"a: vital = false", "b: vital = false", "c: vital = false", "d"},
                  "[[constraint]]\nwhen = 'abort(a) and commit(b)'\nenable = 'begin(c)'\n"
                  "[[constraint]]\nwhen = 'commit(c)'\nenable = 'commit(b)'"));
  CHECK(rig.start() == "work a, work b, work d");
  CHECK(rig.succeed("b").empty());
  CHECK(rig.fail("a") == "work c");
  CHECK(rig.fail("c") == "compensate b");
}

}  // namespace
}  // namespace flextx::test
