// What a plan needs of the manager that is to run it. All throw flex::Fault.
#pragma once

#include "tm/flex/progress.hpp"
#include "tm/plans/code.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// Its resources, its endpoints, its code and its parameters are all there. Does no I/O.
void admit(Coordinator& coordinator, const PlanSettings& settings, const flex::Program& program,
           const Parameters& parameters);

// The same, and its SQL is whole. A plan from the log is not held to that, so that it can still be undone.
void admit_new(Coordinator& coordinator, const PlanSettings& settings, const flex::Program& program,
               const Parameters& parameters);

// The same for the SQL that a change brings, and the change leaves what has begun as it is.
void admit_change(Coordinator& coordinator, const PlanSettings& settings, const flex::Program& before,
                  const flex::Program& after, const flex::PlanState& state);

bool has_code(const flex::Definition& definition);

}  // namespace flextx::tm
