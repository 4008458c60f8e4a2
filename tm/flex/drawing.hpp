// Pictures of a plan, as text for Graphviz or Mermaid.
#pragma once

#include <string>

#include "tm/flex/program.hpp"

namespace flextx::tm::flex {

enum class Notation { dot, mermaid };

// The steps, their groups and what they depend on.
std::string draw_plan(const Program& program, Notation notation);
// The predicate transition net. A step is a transition. It takes a token from a place for each success that
// it needs, which alternatives share, and has its other conditions as its formula.
std::string draw_net(const Program& program, Notation notation);

// As a plan's file writes it.
std::string_view to_string(Dependency kind);

}  // namespace flextx::tm::flex
