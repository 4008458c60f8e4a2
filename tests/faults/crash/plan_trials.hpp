// The matrix for work with plans in it: each victim at each call and file operation, on whichever thread.
#pragma once

#include "tests/faults/crash/probe.hpp"
#include "tests/faults/crash/victim.hpp"
#include "tm/engine/engine.hpp"

namespace flextx::test {

// What the application does in a trial, and what must hold afterwards. Each trial has a number of its own.
class PlanScenario {
 public:
  struct Trial {
    Bank& bank;
    int number;
    Victim victim;
    std::function<bool()> has_struck = [] { return false; };
    std::function<void()> mend = [] {};  // ends the trial's faults

    // The last thing that the application was told. It survives a kill.
    void note_answer(const std::string& answer) const;
    std::string answer() const;
  };

  virtual ~PlanScenario() = default;

  virtual void set_up(Bank& /*bank*/) {}
  // Perhaps in a child process. It calls mend() before it waits for anything that needs a server.
  virtual void play(tm::Engine& engine, const Trial& trial) = 0;
  // Again and again in the next run, until the log is clear.
  virtual void resume(tm::Engine& /*engine*/, const Trial& /*trial*/) {}
  virtual void check(const Trial& trial) = 0;
};

// Each database has the table deeds (plan, step, delta). It has no key, so that work which is done twice
// shows.
class PlanTrials {
 public:
  explicit PlanTrials(const Protocols& protocols = {}, const std::vector<Engine>& engines = all_engines,
                      const std::string& more = "");
  ~PlanTrials();

  // At every step, or for a quick test only at every nth.
  void check(PlanScenario& scenario, const Victim& victim, std::size_t stride = 1);

 private:
  PlanScenario::Trial next_trial(PlanScenario& scenario, const Victim& victim);
  std::vector<Step> discover(PlanScenario& scenario, const Victim& victim);
  void live(PlanScenario& scenario, const PlanScenario::Trial& trial, Probe& probe) const;
  bool kill_application(PlanScenario& scenario, const PlanScenario::Trial& trial, const Step& step) const;
  bool survive(PlanScenario& scenario, PlanScenario::Trial trial, const Step& step);
  void settle(PlanScenario& scenario, const PlanScenario::Trial& trial) const;

  Bank bank_;
  int number_ = 0;
  std::size_t cases_ = 0;
};

}  // namespace flextx::test
