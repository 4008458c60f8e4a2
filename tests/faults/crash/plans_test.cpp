// The crash matrix for plans: each victim at each call and file operation of a plan, on real servers.
#include <random>

#include "base/text.hpp"
#include "tests/faults/crash/plan_trials.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/random_plan.hpp"
#include "tm/plans/plans.hpp"

namespace flextx::test {
namespace {

namespace flex = tm::flex;
using Kind = Victim::Kind;
using Program = std::shared_ptr<const flex::Program>;

// The table has no key, so that work which is done twice shows.
void equip(flex::StepDefinition& step, Engine engine, bool fails) {
  const std::string insert = "INSERT INTO deeds VALUES (:plan, '" + step.name + "', ";
  step.resource = to_string(engine);
  step.run = {{{insert + "1)", fails ? 2 : 1}}};
  step.compensate = {{{insert + "-1)"}}};
}

// A step that is held, one that commits early, and a last one that decides.
Program mixed_plan(const std::vector<Engine>& engines, bool fails) {
  flex::Definition plan{"mixed"};
  plan.steps = {{.name = "held"},
                {.name = "early", .after_success = "held"},
                {.name = "last", .after_success = "early"}};
  for (std::size_t i = 0; i < engines.size(); ++i) equip(plan.steps[i], engines[i], fails && i == 2);
  plan.steps[0].compensate = {};
  return std::make_shared<const flex::Program>(plan);
}

// SQLite gets one step, since a second could wait on its lock.
Program random_plan(unsigned seed) {
  std::mt19937_64 random(seed);
  const RandomPlan::Below below = [&](std::uint64_t bound) { return random() % bound; };
  const auto place = [&](flex::StepDefinition& step, std::size_t index) {
    equip(step, index == 1 ? Engine::sqlite : all_engines.at(below(2)), below(5) == 0);
  };
  return RandomPlan::make(below, place, false);
}

class WholePlan final : public PlanScenario {
 public:
  explicit WholePlan(Program program) : program_(std::move(program)) {}

  void play(tm::Engine& engine, const Trial& trial) override {
    const auto run = engine.plans().submit({program_, {{"plan", trial.number}}});
    run->start(true);
    run->wait();
    trial.mend();
    if (!eventually([&] { return run->report().finished; }))
      throw std::runtime_error("the plan does not finish");
    trial.note_answer(run->report().committed() ? "committed" : "rolled back");
  }

  void check(const Trial& trial) override {
    RandomPlan::Names kept;
    for (const Database& database : trial.bank.databases()) {
      for (const auto& row : database.query("SELECT step, COUNT(*), SUM(delta) FROM deeds WHERE plan = " +
                                            std::to_string(trial.number) + " GROUP BY step")) {
        CAPTURE(row);
        CHECK(((row[1] == "1" && row[2] == "1") || (row[1] == "2" && row[2] == "0")));
        if (row[2] == "1") kept.insert(row[0]);
      }
    }
    const std::string answer = trial.answer();
    const bool commits = answer.empty() ? !kept.empty() : answer == "committed";
    const std::string fault = commits ? RandomPlan::judge(program_->definition, kept) : base::join(kept);
    CAPTURE(fault);
    CHECK(fault.empty());
  }

 private:
  const Program program_;
};

void check_plan(PlanTrials& trials, const Program& program, const Victim& victim) {
  WholePlan scenario(program);
  trials.check(scenario, victim);
}

std::vector<Program> mixed_plans() {
  std::vector<Program> plans;
  std::vector<Engine> engines = all_engines;
  for (std::size_t turn = 0; turn < engines.size();
       ++turn, std::ranges::rotate(engines, engines.begin() + 1)) {
    for (const bool fails : {false, true}) plans.push_back(mixed_plan(engines, fails));
  }
  return plans;
}

void check_servers(Kind kind, const std::vector<Program>& plans) {
  PlanTrials trials;
  for (const Program& plan : plans) {
    for (const Engine engine : {Engine::postgres, Engine::mysql}) check_plan(trials, plan, {kind, engine});
  }
}

TEST_CASE("an application killed at any step of a random plan leaves it committed or undone") {
  PlanTrials trials;
  check_plan(trials, random_plan(1), {Kind::application});
}

TEST_CASE("an application killed at any step of more plans leaves them committed or undone", "[.slow]") {
  PlanTrials trials;
  for (const Program& plan : mixed_plans()) check_plan(trials, plan, {Kind::application});
  for (unsigned seed = 2; seed <= 8; ++seed) {
    CAPTURE(seed);
    check_plan(trials, random_plan(seed), {Kind::application});
  }
}

TEST_CASE("a connection lost at any step of a plan leaves a true answer", "[.slow]") {
  std::vector<Program> plans = mixed_plans();
  for (unsigned seed = 9; seed <= 11; ++seed) plans.push_back(random_plan(seed));
  check_servers(Kind::connection, plans);
}

TEST_CASE("an application or a connection lost at any step of a plan in a table log leaves it whole",
          "[.slow][logs]") {
  for (const Engine host : {Engine::postgres, Engine::mysql}) {
    PlanTrials trials({host});
    for (const bool fails : {false, true}) {
      for (const Kind kind : {Kind::application, Kind::connection})
        check_plan(trials, mixed_plan(all_engines, fails), {kind, host});
    }
  }
}

TEST_CASE("a server killed at any step of a plan leaves a true answer", "[.slow]") {
  check_servers(Kind::server, {mixed_plan(all_engines, true),
                               mixed_plan({Engine::mysql, Engine::postgres, Engine::sqlite}, false)});
}

}  // namespace
}  // namespace flextx::test
