// What is behind the public classes of <flextx/core/plan.hpp>.
#pragma once

#include <flextx/core/plan.hpp>

#include "base/process.hpp"
#include "tm/plans/code.hpp"
#include "tx_api/plans/plan_file.hpp"

namespace flextx::tm {
class Execution;
}

namespace flextx {

struct FLEXTX_LOCAL Step::State : tm::flex::StepDefinition {};
struct FLEXTX_LOCAL PlanBuilder::State : tm::flex::Definition {};
struct FLEXTX_LOCAL Plan::State : api::CheckedPlan {};
struct FLEXTX_LOCAL StepContext::State : tm::CodeCall {};
struct FLEXTX_LOCAL StepLibrary::State : tm::CodeBook {};

struct FLEXTX_LOCAL PlanRun::State {
  std::shared_ptr<tm::Execution> execution;
  base::Birthplace birthplace;
};

}  // namespace flextx
