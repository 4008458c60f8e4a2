// Turns roles, orders and dependencies into constraints.
#pragma once

#include "tm/flex/program.hpp"

namespace flextx::tm::flex {

// Two steps whose conditions might contradict each other.
struct Relation {
  Node step;
  Node on;
  Place place;
};

// Fills in the program's steps, constraints, demands, alternatives and prerequisites. Throws Fault.
std::vector<Relation> lower(Program& program);

}  // namespace flextx::tm::flex
