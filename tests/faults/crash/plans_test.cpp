// The crash matrix for plans: each victim at each call and file operation of a plan, on real servers.
#include <iostream>
#include <random>

#include "base/text.hpp"
#include "tests/faults/crash/probe.hpp"
#include "tests/faults/crash/victim.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"
#include "tests/support/random_plan.hpp"
#include "tm/engine/engine.hpp"
#include "tm/plans/plans.hpp"
#include "tx_api/config/config.hpp"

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

class PlanTrials {
 public:
  explicit PlanTrials(const Protocols& protocols = {})
      : bank_(all_engines, "[timeouts]\ndelivery = \"100ms\"\n", protocols) {
    for (const Engine engine : {Engine::postgres, Engine::mysql}) start_server(engine);
    for (const Database& database : bank_.databases())
      database.query("CREATE TABLE deeds (plan INT, step VARCHAR(20), delta INT)");
    REQUIRE(run_cli({"init"}).status == 0);
  }

  ~PlanTrials() {
    std::cout << cases_ << " cases: " << Catch::getResultCapture().getCurrentTestName() << '\n' << std::flush;
  }

  // With threads the order of steps varies, so some of those of a clean run may not come again.
  void check(const Program& program, const Victim& victim) {
    CAPTURE(victim.kind, victim.engine);
    std::vector<Step> steps;
    {
      Probe probe;
      live(program, ++plan_, probe, [] {});
      steps = probe.steps();
    }
    std::erase_if(steps, [](const Step& step) {
      return step.starts_with("before ") || step.find(" end") != Step::npos;
    });
    std::size_t reached = 0;
    for (const Step& step : steps) {
      CAPTURE(step);
      bank_.scratch().write("answer", "");
      reached += (victim.kind == Kind::application ? kill_application(program, step)
                                                   : survive(program, victim, step))
                     ? 1
                     : 0;
      settle();
      check_outcome(program->definition);
    }
    CHECK(reached > steps.size() / 2);
    cases_ += reached;
  }

 private:
  void live(const Program& program, int plan, Probe& probe,
            const std::function<void()>& while_it_runs) const {
    tm::Settings settings = api::load_config(bank_.config());
    Probe::wrap(settings.resources);
    tm::Engine engine(settings, base::no_diagnostics, Probe::files());
    engine.start();
    probe.watch_everything();
    const auto run = engine.plans().submit({program, {{"plan", plan}}});
    run->start(true);
    run->wait();
    while_it_runs();
    if (!eventually([&] { return run->report().finished; }))
      throw std::runtime_error("the plan does not finish");
    bank_.scratch().write("answer", run->report().committed() ? "committed" : "rolled back");
  }

  bool kill_application(const Program& program, const Step& step) {
    Process application([&, plan = ++plan_] {
      Probe probe(step, [] { raise(SIGKILL); });
      live(program, plan, probe, [] {});
      return 0;
    });
    const int status = application.wait();
    REQUIRE((status == killed || status == 0));
    return status == killed;
  }

  bool survive(const Program& program, const Victim& victim, const Step& step) {
    // The plan has to come to rest while the server is down, and to finish when that is back.
    Probe probe(step, [&] { strike(bank_, nullptr, victim); });
    live(program, ++plan_, probe, [&] {
      probe.disarm();
      if (victim.kind == Kind::server) start_server(victim.engine);
    });
    return probe.has_struck();
  }

  void settle() {
    tm::Engine engine(api::load_config(bank_.config()), base::no_diagnostics);
    engine.start();
    const auto is_clear = [&] {
      const auto is_journal = [](const std::string& name) {
        return name.ends_with(".plans") || has("/journal/").match(name);
      };
      if (std::ranges::none_of(bank_.leftovers(), is_journal) && bank_.run_count() == 1 &&
          bank_.prepared_count() == 0)
        return true;
      std::this_thread::sleep_for(20ms);
      return false;
    };
    REQUIRE(eventually(is_clear));
  }

  void check_outcome(const flex::Definition& plan) {
    RandomPlan::Names kept;
    for (const Database& database : bank_.databases()) {
      const Client client = database.connect();
      CHECK(client.query("SELECT id FROM flextx_steps").empty());
      for (const auto& row : client.query("SELECT step, COUNT(*), SUM(delta) FROM deeds WHERE plan = " +
                                          std::to_string(plan_) + " GROUP BY step")) {
        CAPTURE(row);
        CHECK(((row[1] == "1" && row[2] == "1") || (row[1] == "2" && row[2] == "0")));
        if (row[2] == "1") kept.insert(row[0]);
      }
    }
    const std::string answer = read_file(bank_.scratch() / "answer");
    const bool commits = answer.empty() ? !kept.empty() : answer == "committed";
    const std::string fault = commits ? RandomPlan::judge(plan, kept) : base::join(kept);
    CAPTURE(fault);
    CHECK(fault.empty());
  }

  Bank bank_;
  int plan_ = 0;
  std::size_t cases_ = 0;
};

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
    for (const Engine engine : {Engine::postgres, Engine::mysql}) trials.check(plan, {kind, engine});
  }
}

TEST_CASE("an application killed at any step of a random plan leaves it committed or undone") {
  PlanTrials().check(random_plan(1), {Kind::application});
}

TEST_CASE("an application killed at any step of more plans leaves them committed or undone", "[.slow]") {
  PlanTrials trials;
  for (const Program& plan : mixed_plans()) trials.check(plan, {Kind::application});
  for (unsigned seed = 2; seed <= 8; ++seed) {
    CAPTURE(seed);
    trials.check(random_plan(seed), {Kind::application});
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
        trials.check(mixed_plan(all_engines, fails), {kind, host});
    }
  }
}

TEST_CASE("a server killed at any step of a plan leaves a true answer", "[.slow]") {
  check_servers(Kind::server, {mixed_plan(all_engines, true),
                               mixed_plan({Engine::mysql, Engine::postgres, Engine::sqlite}, false)});
}

}  // namespace
}  // namespace flextx::test
