#include "tests/faults/crash/plan_trials.hpp"

#include <iostream>

#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {

// By a rename, so that a kill cannot lose the earlier answer.
void PlanScenario::Trial::note_answer(const std::string& answer) const {
  std::filesystem::rename(bank.scratch().write("next answer", answer), bank.scratch() / "answer");
}

std::string PlanScenario::Trial::answer() const { return read_file(bank.scratch() / "answer"); }

PlanTrials::PlanTrials(const Protocols& protocols, const std::vector<Engine>& engines,
                       const std::string& more)
    : bank_(engines, more + "[timeouts]\ndelivery = \"100ms\"\n", protocols) {
  for (const Database& database : bank_.databases()) {
    if (database.engine() != Engine::sqlite) start_server(database.engine());
    database.query("CREATE TABLE deeds (plan INT, step VARCHAR(20), delta INT)");
  }
  REQUIRE(run_cli({"init"}).status == 0);
}

PlanTrials::~PlanTrials() {
  std::cout << cases_ << " cases: " << Catch::getResultCapture().getCurrentTestName() << '\n' << std::flush;
}

// With threads the order of steps varies, so some of those of a clean run may not come again.
void PlanTrials::check(PlanScenario& scenario, const Victim& victim, std::size_t stride) {
  CAPTURE(bank_.protocols(), victim.kind, victim.engine);
  const std::vector<Step> steps = discover(scenario, victim);
  std::size_t reached = 0;
  for (std::size_t i = 0; i < steps.size(); i += stride) {
    const Step& step = steps[i];
    CAPTURE(step);
    const PlanScenario::Trial trial = next_trial(scenario, victim);
    const bool kills = victim.kind == Victim::Kind::application;
    if (kills ? kill_application(scenario, trial, step) : survive(scenario, trial, step)) ++reached;
    settle(scenario, trial);
  }
  CHECK(reached > steps.size() / stride / 2);
  cases_ += reached;
}

PlanScenario::Trial PlanTrials::next_trial(PlanScenario& scenario, const Victim& victim) {
  scenario.set_up(bank_);
  PlanScenario::Trial trial{bank_, ++number_, victim};
  trial.note_answer("");
  return trial;
}

std::vector<Step> PlanTrials::discover(PlanScenario& scenario, const Victim& victim) {
  const PlanScenario::Trial trial = next_trial(scenario, victim);
  std::vector<Step> steps;
  {
    Probe probe;
    live(scenario, trial, probe);
    steps = probe.steps();
  }
  settle(scenario, trial);
  // The moment before a call is the one after the previous call, unless a service was called in between. A
  // log directory has a step amid its write for that moment, and a table log has not.
  std::erase_if(steps, [](const Step& step) {
    return (step.starts_with("before ") && !step.starts_with("before own commit")) ||
           step.find(" end") != Step::npos;
  });
  return steps;
}

void PlanTrials::live(PlanScenario& scenario, const PlanScenario::Trial& trial, Probe& probe) const {
  tm::Settings settings = api::load_config(bank_.config());
  Probe::wrap(settings.resources);
  tm::Engine engine(settings, base::no_diagnostics, Probe::files());
  engine.start();
  probe.watch_everything();
  scenario.play(engine, trial);
}

bool PlanTrials::kill_application(PlanScenario& scenario, const PlanScenario::Trial& trial,
                                  const Step& step) const {
  Process application([&] {
    Probe probe(step, [] { raise(SIGKILL); });
    live(scenario, trial, probe);
    return 0;
  });
  const int status = application.wait();
  REQUIRE((status == killed || status == 0));
  return status == killed;
}

// The work has to come to rest while the server is down, and to finish when that is back.
bool PlanTrials::survive(PlanScenario& scenario, PlanScenario::Trial trial, const Step& step) {
  Probe probe(step, [&] { strike(bank_, nullptr, trial.victim); });
  trial.has_struck = [&] { return probe.has_struck(); };
  trial.mend = [&] {
    probe.disarm();
    if (trial.victim.kind == Victim::Kind::server) start_server(trial.victim.engine);
  };
  live(scenario, trial, probe);
  return probe.has_struck();
}

void PlanTrials::settle(PlanScenario& scenario, const PlanScenario::Trial& trial) const {
  {
    tm::Engine engine(api::load_config(bank_.config()), base::no_diagnostics);
    engine.start();
    const auto is_journal = [](const std::string& name) {
      return name.ends_with(".plans") || has("/journal/").match(name);
    };
    const auto is_clear = [&] {
      scenario.resume(engine, trial);
      if (std::ranges::none_of(bank_.leftovers(), is_journal) && bank_.run_count() == 1 &&
          bank_.prepared_count() == 0)
        return true;
      std::this_thread::sleep_for(20ms);
      return false;
    };
    REQUIRE(eventually(is_clear));
  }
  for (const Database& database : bank_.databases()) {
    const Client client = database.connect();
    if (client.succeeds("SELECT id FROM flextx_steps"))
      CHECK(client.query("SELECT id FROM flextx_steps").empty());
  }
  scenario.check(trial);
}

}  // namespace flextx::test
