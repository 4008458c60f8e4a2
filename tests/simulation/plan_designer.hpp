#pragma once

#include <memory>
#include <string>
#include <vector>

#include "tests/simulation/world/environment.hpp"
#include "tm/engine/settings.hpp"
#include "tm/flex/program.hpp"

namespace flextx::test {

// A plan for the simulated servers and the simulated service.
struct Design {
  std::shared_ptr<const tm::flex::Program> program;
  std::int64_t rows = 1;  // that each of its for_each goes through
  bool is_sure = false;   // once it has been submitted, nothing can keep it from committing

  // The number is that by which its deeds are known.
  Parameters parameters(std::size_t number) const;
};

class PlanDesigner {
 public:
  PlanDesigner(Environment& env, const tm::Settings& settings);

  bool has_resources() const { return !resources_.empty(); }
  // It needs resources.
  Design sql_plan();
  // With requests, signals and for_each as well.
  Design wide_plan();
  // Of one or two steps that retry for ever.
  Design sure_plan();
  // One request that retries for ever, and has no compensation.
  static Design message();
  // One step that waits for a signal, and gives up after that time.
  static Design vain_wait(base::Duration timeout);

 private:
  // What a step passes to the server or the service, as :names. Each is empty if it has none.
  struct Uses {
    std::string row;
    std::string argument;
    std::string own_result;
  };

  // Without `follows_rows`, the step's predecessor is known to return none.
  void equip_widely(tm::flex::StepDefinition& step, std::int64_t rows, bool follows_rows);
  Uses choose_uses(tm::flex::StepDefinition& step, std::int64_t rows, bool follows_rows);
  void equip_with_sql(tm::flex::StepDefinition& step, const Uses& uses);
  void equip_with_requests(tm::flex::StepDefinition& step, const Uses& uses);
  void equip_with_signal(tm::flex::StepDefinition& step);

  Environment& env_;
  std::vector<std::string> resources_;  // that take SQL
};

}  // namespace flextx::test
