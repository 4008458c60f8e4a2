#include "tests/support/catch.hpp"
#include "tests/support/scratch.hpp"
#include "tests/unit/flex/rig.hpp"

namespace flextx::test {
namespace {

constexpr PlanOutcome committed = PlanOutcome::committed;
constexpr PlanOutcome rolled_back = PlanOutcome::rolled_back;
constexpr PlanOutcome undecided = PlanOutcome::undecided;

TEST_CASE("a plan of vital steps without compensation is two-phase commit") {
  Rig rig(plan_of({"a held", "b held"}));
  CHECK(rig.start() == "work a, work b");
  CHECK(rig.succeed("a").empty());
  SECTION("all vote yes") {
    CHECK(rig.succeed("b") == "commit a, commit b");
    CHECK_FALSE(rig.scheduler.is_decision_implied());
  }
  SECTION("one votes no") { CHECK(rig.fail("b") == "roll_back a"); }
}

TEST_CASE("a saga commits each step at once and compensates them in reverse") {
  Rig rig(plan_of({"a", "b: after_success = 'a'", "c: after_success = 'b'", "free"}));
  CHECK(rig.start() == "work a, work free");
  CHECK(rig.succeed("free").empty());
  CHECK(rig.succeed("a") == "work b");
  CHECK(rig.succeed("b") == "work c");
  SECTION("to its end") {
    CHECK(rig.succeed("c").empty());
    CHECK(rig.scheduler.is_decision_implied());
  }
  SECTION("and back") {
    CHECK(rig.fail("c") == "compensate b, compensate free");
    CHECK(rig.finish("b") == "compensate a");
    rig.finish("a");
    CHECK_FALSE(rig.scheduler.is_over());
    rig.finish("free");
    CHECK(rig.scheduler.state().decision.reason == "c: no");
  }
  CHECK(rig.scheduler.is_over());
}

TEST_CASE("a vital failure cancels at once and rolls back before it compensates") {
  Rig rig(plan_of({"early", "prepared held", "slow", "bad"}));
  rig.start();
  rig.succeed("early");
  rig.succeed("prepared");
  CHECK(rig.fail("bad") == "cancel slow, roll_back prepared");
  CHECK(rig.finish("prepared") == "compensate early");
  CHECK(rig.finish("slow") == "discard slow");
}

TEST_CASE("a step that commits as the plan aborts is compensated before those that it followed") {
  Rig rig(plan_of({"a", "b: after_success = 'a'", "bad"}));
  rig.start();
  rig.succeed("a");
  CHECK(rig.finish("b") == "conclude b");
  CHECK(rig.fail("bad").empty());
  CHECK(rig.finish("b") == "compensate b");
  CHECK(rig.finish("b") == "compensate a");
}

TEST_CASE("a compensation is tried until it commits and needs attention meanwhile") {
  Rig rig(plan_of({"a", "bad"}), {.patience = 1s});
  rig.start();
  rig.succeed("a");
  rig.fail("bad");
  for (int tries = 0; tries < 50; ++tries) {
    CHECK(rig.hold_up("a").empty());
    CHECK(rig.scheduler.is_stuck() == (tries > 0));
    CHECK(rig.wait(10s) == "compensate a");
  }
  rig.finish("a");
  CHECK(rig.scheduler.is_over());
}

TEST_CASE("a plan is stuck even if its failing compensations are never idle together") {
  Rig rig(plan_of({"a", "b", "bad"}), {.patience = 1s});
  rig.start();
  rig.succeed("a");
  rig.succeed("b");
  rig.fail("bad");
  rig.hold_up("a");
  CHECK(rig.wait(5s) == "compensate a");
  CHECK_FALSE(rig.scheduler.is_stuck());
  rig.hold_up("b");
  CHECK(rig.wait(5s) == "compensate b");
  CHECK(rig.scheduler.is_stuck());
}

TEST_CASE("a long wait for the clock is not work to stay for") {
  Rig rig(plan_of({"a: when = 'elapsed > 9999', wait = '8h'"}));
  rig.start();
  CHECK_FALSE(rig.scheduler.has_work_before(rig.now + 1min));
  CHECK(rig.scheduler.has_work_before(rig.now + 9h));
}

TEST_CASE("a step is retried with growing pauses and then replaced in the order written") {
  Rig rig(plan_of({"a: retry = {times = 2, every = '1s', backoff = 3}", "b: instead_of = 'a'",
                   "c: instead_of = 'a'", "next: after_success = 'a'"}));
  CHECK(rig.start() == "work a");
  for (const base::Duration pause : {1s, 3s}) {
    CHECK(rig.fail("a").empty());
    CHECK(rig.wait(pause - 1ms).empty());
    CHECK(rig.wait(1ms) == "work a");
  }
  CHECK(rig.fail("a") == "work b");
  CHECK(rig.fail("b") == "work c");
  CHECK(rig.succeed("c") == "work next");
  rig.succeed("next");
  CHECK(rig.outcome() == committed);
  CHECK(rig.states() == "FFSS");
}

TEST_CASE("a non-vital group that fails is undone while the plan goes on") {
  Rig rig(plan_of({"g group: vital = false", "inner group: parent = 'g'", "a: parent = 'inner'",
                   "b held: parent = 'g'", "c: parent = 'g'", "main"}));
  CHECK(rig.start() == "work a, work b, work c, work main");
  rig.succeed("a");
  rig.succeed("b");
  CHECK(rig.fail("c") == "roll_back b");
  CHECK(rig.finish("b") == "compensate a");
  CHECK(rig.outcome() == undecided);
  rig.succeed("main");
  CHECK(rig.outcome() == committed);
}

TEST_CASE("a group succeeds when its children have ended and can have a substitute") {
  Rig rig(plan_of({"g group", "a: parent = 'g'", "b: parent = 'g', vital = false", "other: instead_of = 'g'",
                   "next: after_success = 'g'"}));
  rig.start();
  SECTION("without its non-vital child") {
    CHECK(rig.succeed("a").empty());
    CHECK(rig.fail("b") == "work next");
  }
  SECTION("but not without its vital one") { CHECK(rig.fail("a") == "cancel b, work other"); }
}

TEST_CASE("the steps of a closed group wait prepared although they could be compensated") {
  Rig rig(plan_of({"g group: nesting = 'closed'", "a: parent = 'g'", "open"}));
  rig.start();
  rig.succeed("a");
  CHECK(rig.succeed("open") == "commit a");
}

TEST_CASE("a commit keeps the earliest alternative and waits for no later one") {
  Rig rig(plan_of({"a", "b", "c"}, "accept = 'a or b or c'"));
  CHECK(rig.start() == "work a, work b, work c");
  CHECK(rig.succeed("b").empty());
  SECTION("when that succeeds") { CHECK(rig.succeed("a") == "cancel c, compensate b"); }
  SECTION("when that fails") { CHECK(rig.fail("a") == "cancel c"); }
  CHECK(rig.outcome() == committed);
}

TEST_CASE("a commit keeps what its steps need and what is independent and undoes the rest") {
  Rig rig(plan_of(
      {"for_a", "for_b", "shared", "a: after_success = 'for_a'", "b: after_success = 'for_b and shared'",
       "extra: after_success = 'shared'", "with_b: after_success = 'b'"},
      "accept = 'a or b'"));
  rig.start();
  for (const char* step : {"for_a", "for_b", "shared", "b", "with_b", "a"}) rig.succeed(step);
  CHECK(rig.outcome() == undecided);
  CHECK(rig.succeed("extra") == "compensate with_b");
  CHECK(rig.finish("with_b") == "compensate b");
  CHECK(rig.finish("b") == "compensate for_b");
  rig.finish("for_b");
  CHECK(rig.scheduler.is_over());
}

TEST_CASE("alternatives can be tried in turn") {
  Rig rig(plan_of({"a", "b", "c", "x"}, "accept = '(a or b or c) and x'\nalternatives = 'in_turn'"));
  CHECK(rig.start() == "work a, work x");
  CHECK(rig.fail("a") == "work b");
  CHECK(rig.succeed("b").empty());
  rig.succeed("x");
  CHECK(rig.states() == "FSNS");
}

TEST_CASE("a thousand alternatives take a few terms each and are tried in order") {
  constexpr std::size_t count = 1000;
  const bool are_contingent = GENERATE(true, false);
  std::vector<std::string> steps{"s0"};
  std::string accept = "s0";
  for (std::size_t i = 1; i < count; ++i) {
    steps.push_back("s" + std::to_string(i) + (are_contingent ? ": instead_of = 's0'" : ""));
    accept += " or s" + std::to_string(i);
  }
  const auto program =
      plan_of(steps, are_contingent ? "" : "alternatives = 'in_turn'\naccept = '" + accept + "'");
  std::size_t terms = 0;
  const auto count_term = [&](tm::flex::Event) { ++terms; };
  for (const auto& constraint : program->constraints) constraint.when.for_each_event(count_term);
  for (const auto& abbreviation : program->abbreviations) abbreviation.last.for_each_event(count_term);
  CHECK(terms < 10 * count);

  Rig rig(program);
  CHECK(rig.start() == "work s0");
  for (std::size_t i = 1; i < count / 2; ++i)
    REQUIRE(rig.fail("s" + std::to_string(i - 1)) == "work s" + std::to_string(i));
  CHECK(rig.succeed("s499").empty());
  CHECK(rig.outcome() == committed);
  CHECK(rig.states() == std::string(499, 'F') + "S" + std::string(500, 'N'));
}

TEST_CASE("a step that times out is cancelled and that counts as a failed attempt") {
  Rig rig(plan_of({"a: timeout = '2s', retry = {times = 1}"}));
  rig.start();
  CHECK(rig.wait(2s) == "cancel a");
  CHECK(rig.fail("a") == "work a");
  CHECK(rig.wait(2s) == "cancel a");
  CHECK(rig.finish("a") == "discard a");
  rig.finish("a");
  CHECK(rig.scheduler.state().decision.reason == "a: it timed out after 2000 ms");
}

TEST_CASE("a group that times out fails") {
  Rig rig(plan_of({"g group: timeout = '1s'", "a: parent = 'g'", "b: instead_of = 'g'"}));
  rig.start();
  CHECK(rig.wait(1s) == "cancel a, work b");
}

TEST_CASE("a plan that times out commits if it is acceptable by then") {
  Rig rig(plan_of({"a held", "b held"}, "timeout = '5s'\naccept = 'a or b'"));
  rig.start();
  SECTION("with a later alternative") {
    rig.succeed("b");
    CHECK(rig.wait(5s) == "cancel a, commit b");
  }
  SECTION("and otherwise rolls back") {
    CHECK(rig.wait(5s) == "cancel a, cancel b");
    CHECK(rig.scheduler.state().decision.reason == "the plan timed out after 5000 ms");
  }
}

TEST_CASE("a step whose predicate is false is skipped or waits for the clock") {
  Rig rig(plan_of({"dear: when = 'price < 100'", "cheap: instead_of = 'dear'",
                   "later: when = 'elapsed >= 3', wait = '1m'",
                   "never: when = 'elapsed < 0', wait = '5s', vital = false"}),
          {}, {.parameters = {{"price", "100.50"}}});
  CHECK(rig.start() == "work cheap");
  rig.succeed("cheap");
  CHECK(rig.wait(2s).empty());
  CHECK(rig.wait(1s) == "work later");
  rig.succeed("later");
  CHECK(rig.outcome() == undecided);
  rig.wait(2s);
  CHECK(rig.outcome() == committed);
  CHECK(rig.states() == "NSSN");
}

TEST_CASE("with someone to ask a doomed plan runs what it can and offers the partial results") {
  Rig rig(plan_of({"a held", "car", "h1", "h2"}, "accept = 'a and car and (h1 or h2)'\ntimeout = '1m'"),
          {.asks = true});
  rig.start();
  CHECK(rig.fail("car").empty());
  rig.succeed("h2");
  rig.succeed("h1");
  CHECK(rig.succeed("a") == "ask");
  CHECK(rig.scheduler.partial_results() == std::vector{true, false, true, false});
  SECTION("which can be taken") {
    rig.scheduler.on_answer(true);
    CHECK(rig.advance() == "commit a");
    CHECK(rig.finish("a") == "compensate h2");
  }
  SECTION("or not") {
    rig.scheduler.on_answer(false);
    CHECK(rig.advance() == "roll_back a");
  }
  SECTION("but only in time") {
    CHECK(rig.wait(1min) == "roll_back a");
    rig.scheduler.on_answer(true);
    CHECK(rig.outcome() == rolled_back);
  }
}

TEST_CASE("after a restart each step's fate is learnt before the plan goes on") {
  const auto program = plan_of({"early", "prepared held", "preparing held", "next: after_success = 'early'"});
  Rig before(program);
  before.start();
  before.succeed("prepared");
  Rig rig(program, {}, before.scheduler.state());
  CHECK(rig.start() == "inquire early, verify prepared, work preparing");
  SECTION("it had committed") { CHECK(rig.finish("early") == "work next"); }
  SECTION("it had not") {
    rig.take("early");
    rig.scheduler.on_absent(0);
    CHECK(rig.advance() == "work early");
  }
  SECTION("a prepared branch has gone") {
    rig.take("prepared");
    rig.scheduler.on_verified(1, false);
    CHECK(rig.advance() == "cancel preparing, roll_back prepared");
  }
}

TEST_CASE("a saga whose commit may have been reported is not aborted by its timeout or by an outage") {
  const auto program = plan_of({"a", "b"}, "timeout = '1s'");
  Rig before(program);
  before.start();
  Rig rig(program, {}, before.scheduler.state());
  rig.now += 1h;
  CHECK(rig.start() == "inquire a, inquire b");
  rig.hold_up("b");
  CHECK(rig.finish("a").empty());
  CHECK_THROWS_WITH(rig.scheduler.abort("no"), has("too late"));
  CHECK(rig.wait(1h) == "inquire b");
  rig.finish("b");
  CHECK(rig.outcome() == committed);
}

TEST_CASE("a step that takes its process down every time fails in the end") {
  const auto program = plan_of({"poison held"});
  tm::flex::PlanState state;
  int restarts = 0;
  for (; state.decision.outcome == undecided; ++restarts) {
    Rig rig(program, {}, state);
    rig.start();
    state = rig.scheduler.state();
  }
  CHECK(restarts == 21);
  CHECK_THAT(state.decision.reason, has("its process ended during 20"));
}

}  // namespace
}  // namespace flextx::test
