#include "tm/flex/analysis.hpp"

#include <flextx/flextx.hpp>
#include <random>

#include "tests/support/catch.hpp"
#include "tests/support/random_plan.hpp"
#include "tests/unit/flex/rig.hpp"
#include "tm/flex/drawing.hpp"

namespace flextx::test {
namespace {

namespace flex = tm::flex;
using Names = std::vector<std::string>;

Plan flex_trip() { return Plan::load(FLEXTX_SOURCE_DIR "/examples/plans/flex_trip.toml"); }

TEST_CASE("the state of the Flex paper's Example 5 is reachable when the first flight fails") {
  const Analysis analysis = flex_trip().analyze({"northwest"});
  const auto found = std::ranges::find(analysis.endings, "FSSSNN", &Analysis::Ending::state);
  REQUIRE(found != analysis.endings.end());
  CHECK(found->kept == Names{"united", "car", "hilton"});
  CHECK(found->order == Names{"northwest", "united", "car", "hilton"});
  CHECK(std::ranges::all_of(analysis.endings, &Analysis::Ending::commits));
}

TEST_CASE("the analysis finds every acceptable set and the smallest fatal failures") {
  const Analysis analysis = flex_trip().analyze();
  std::set<Names> kept;
  for (const auto& ending : analysis.endings) {
    if (ending.commits) kept.insert(ending.kept);
  }
  CHECK(kept.size() == 6);
  CHECK(analysis.fatal_failures ==
        std::vector<Names>{{"car"}, {"northwest", "united"}, {"hilton", "sheraton", "ramada"}});
  CHECK(analysis.complete);
  CHECK(analysis.never_run.empty());
  CHECK(analysis.warnings.empty());
}

TEST_CASE("the analysis finds steps that can never run") {
  const auto program =
      plan_of({"a", "b: vital = false, when = '1 > 2'", "c: vital = false, after_success = 'b'",
               "d: vital = false, after_failure = 'a'"});
  CHECK(flex::analyze(*program, {}).never_run == Names{"b", "c", "d"});
}

TEST_CASE("the analysis warns of a step that may wait on a prepared one") {
  const auto warnings = [](const char* second_sql, bool first_compensates, bool one_writer) {
    flex::Definition plan{"p"};
    plan.steps = {{.name = "a", .resource = "db", .run = {{{"UPDATE seats SET n = 1"}}}},
                  {.name = "b", .resource = "db", .run = {{{second_sql}}}, .after_success = "a"}};
    if (first_compensates) plan.steps[0].compensate = plan.steps[0].run;
    return flex::analyze(flex::Program(plan), {{}, [=](const std::string&) { return one_writer; }}).warnings;
  };
  CHECK_THAT(warnings("DELETE FROM Seats", false, false).at(0), has("'b' may wait on locks that 'a' holds"));
  CHECK_THAT(warnings("DELETE FROM meals", false, true).at(0), has("one writer"));
  CHECK(warnings("DELETE FROM meals", false, false).empty());
  CHECK(warnings("DELETE FROM seats", true, true).empty());
}

TEST_CASE("the analysis warns of a step that keeps its locks while a signal is awaited") {
  const auto warnings = [](const Step& work) {
    return PlanBuilder("p").add(work).add(Step("approval").signal("approved")).build().analyze().warnings;
  };
  const Step update = Step("a").resource("db").run("UPDATE seats SET n = 1");
  CHECK_THAT(warnings(update).at(0),
             has("'a' may stay prepared in db") && has("'approval' waits for its signal"));
  CHECK(warnings(Step("a").resource("db").run("SELECT n FROM seats FOR UPDATE")).size() == 1);
  CHECK(warnings(Step("a").resource("db").run("SELECT n FROM seats")).empty());
  CHECK(warnings(Step(update).compensate("undo")).empty());
  CHECK(warnings(Step(update).after_success("approval")).empty());
}

TEST_CASE("the analysis warns of a request that the plan may have to undo and cannot") {
  const auto warnings = [](const Step& first, const Step& later, std::chrono::milliseconds limit = {}) {
    return PlanBuilder("p")
        .timeout(limit)
        .add(first)
        .add(Step(later).after_success("a"))
        .build()
        .analyze()
        .warnings;
  };
  const Step post = Step("a").run(HttpRequest{"mail"});
  const Step message = Step("b").run(HttpRequest{"mail"});
  CHECK_THAT(warnings(post, message).at(0), has("'a' has no compensation"));
  CHECK(warnings(Step(post).compensate(HttpRequest{"mail"}), message).empty());
  CHECK(warnings(Step("a").run(HttpRequest{"mail", "GET"}), message).empty());
  CHECK(warnings(post, Step(message).retry({Retry::forever})).empty());
  CHECK(warnings(post, Step(message).retry({Retry::forever}), std::chrono::hours(1)).size() == 1);
}

TEST_CASE("a drawing tells what a request is and keeps its path as text") {
  const Plan plan = PlanBuilder("p")
                        .add(Step("a")
                                 .for_each("ids")
                                 .run(HttpRequest{"mail", "PUT", "/:ids?a=%20&b=$"})
                                 .retry({Retry::forever}))
                        .add(Step("b").signal("go"))
                        .build();
  CHECK_THAT(plan.draw(Plan::Notation::dot),
             has(R"(PUT mail/:ids?a=%20&amp;b=$, cannot be undone\nfor each of ids\nretries: for ever)") &&
                 has("waits for the signal go"));
  CHECK_THAT(plan.draw(Plan::Notation::mermaid), has("PUT mail/:ids?a=#37;20#38;b=#36;,"));
}

TEST_CASE("a state space past the bound is reported as incomplete and still gives answers") {
  PlanBuilder builder("wide");
  for (int i = 0; i < 200; ++i)
    builder.add(Step("s" + std::to_string(i)).resource("db").run("do").compensate("undo"));
  const Analysis analysis = builder.build().analyze();
  CHECK_FALSE(analysis.complete);
  CHECK(analysis.states <= flex::most_states);
  CHECK(analysis.endings.front().kept.size() == 200);
  CHECK(analysis.fatal_failures.size() == 200);
}

TEST_CASE("a drawing has the shared place of two alternatives and keeps a user's text as text") {
  CHECK_THAT(flex_trip().draw_net(Plan::Notation::dot),
             has("s0 -> p2") && has("s1 -> p2") && has("p2 -> s2") && has("F(northwest)"));
  const Plan odd = PlanBuilder("p").add(Step("a").resource("db").run("do").when("x = '\"]<b>\\'")).build();
  CHECK_THAT(odd.draw(Plan::Notation::dot), has(R"(x = '\"]<b>\\'")"));
  CHECK_THAT(odd.draw(Plan::Notation::mermaid), has("x = '#34;]#60;b#62;#92;'"));
}

// Answers whatever is under way in a random order, and returns the steps whose work is left standing.
RandomPlan::Names play(Rig& rig, const std::set<flex::Node>& failing, const RandomPlan::Below& below) {
  const flex::Program& program = *rig.scheduler.program();
  for (rig.start(); !rig.under_way.empty() || rig.alarm;) {
    if (rig.under_way.empty()) {
      rig.wait(*rig.alarm - rig.now);
      continue;
    }
    const flex::Action action =
        *std::next(rig.under_way.begin(), static_cast<long>(below(rig.under_way.size())));
    const std::string& name = program.tree.name(action.step);
    action.task == flex::Task::work&& failing.contains(action.step) ? rig.fail(name) : rig.finish(name);
  }
  RandomPlan::Names standing;
  for (flex::Node step = 0; step < program.root(); ++step) {
    const flex::Effect effect = rig.scheduler.state().steps[step].effect;
    if (effect == flex::Effect::applied || effect == flex::Effect::committed)
      standing.insert(program.tree.name(step));
  }
  return standing;
}

TEST_CASE("a random plan ends in a way that its definition allows and that the analysis foresees") {
  const auto equip = [](flex::StepDefinition& step, std::size_t) {
    step.resource = "db";
    step.run = step.compensate = {{{"do"}}};
  };
  std::array<int, 2> outcomes{};
  for (unsigned seed = 1; seed <= 1500; ++seed) {
    CAPTURE(seed);
    std::mt19937_64 random(seed);
    const RandomPlan::Below below = [&](std::uint64_t bound) { return random() % bound; };
    const auto program = RandomPlan::make(below, equip, false);
    std::set<flex::Node> failing;
    while (below(2) == 0) failing.insert(below(program->root()));

    Rig rig(program);
    const RandomPlan::Names kept = play(rig, failing, below);
    const bool commits = rig.outcome() == PlanOutcome::committed;
    ++outcomes.at(commits ? 1 : 0);
    CAPTURE(flex::draw_plan(*program, flex::Notation::mermaid), failing, rig.states(), kept);
    REQUIRE(rig.scheduler.is_over());
    REQUIRE((commits ? RandomPlan::judge(program->definition, kept).empty() : kept.empty()));
    REQUIRE(
        std::ranges::any_of(flex::analyze(*program, {failing}).endings, [&](const Analysis::Ending& ending) {
          return ending.commits == commits &&
                 RandomPlan::Names(ending.kept.begin(), ending.kept.end()) == kept;
        }));
  }
  CHECK(std::ranges::min(outcomes) > 200);
}

}  // namespace
}  // namespace flextx::test
