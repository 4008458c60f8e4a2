#pragma once

#include <flextx/value.hpp>
#include <string>

#include "tests/simulation/world/environment.hpp"

namespace flextx::test {

// What a plan's step, or its compensation, has done for one row.
struct Deed {
  std::size_t plan;
  std::string step;
  bool undoes;
  Time time;
  Value row;       // from 0; NULL without a for_each
  Value result;    // differs in each attempt
  Value argument;  // for a compensation, its step's result; for a step, its predecessor's. It may have none.
};

}  // namespace flextx::test
