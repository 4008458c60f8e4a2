#pragma once

#include <string>
#include <vector>

#include "tests/bench/race.hpp"

namespace flextx::bench {

// An SVG picture with a panel of bars for each race. The contenders' names must need no escaping.
std::string draw_chart(const std::vector<Race>& races);

}  // namespace flextx::bench
