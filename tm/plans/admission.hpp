// What a plan needs of the manager that is to run it. Both throw flex::Fault.
#pragma once

#include "tm/flex/progress.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// Its resources, its code and its parameters are all there. Does no I/O.
void admit(Coordinator& coordinator, const flex::Program& program, const Parameters& parameters);

// A change leaves what has begun as it is.
void admit_change(const flex::Program& before, const flex::Program& after, const flex::PlanState& state);

bool has_code(const flex::Definition& definition);

}  // namespace flextx::tm
