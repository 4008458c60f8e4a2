#pragma once

#include <string>
#include <vector>

#include "xa/code.hpp"
#include "xa/extension.hpp"

namespace flextx::rm {

using Findings = std::vector<xa::Finding>;
using Level = xa::Finding::Level;

// Throws the first finding that rules the database out.
inline void require_fitness(const Findings& findings) {
  for (const xa::Finding& finding : findings) {
    if (finding.level == Level::fatal)
      throw xa::Failure(xa::Code::rm_error, finding.detail + "; " + finding.cure);
  }
}

// A check with two possible results.
inline xa::Finding check(const char* name, bool passed, std::string if_passed, Level level, std::string fault,
                         std::string cure) {
  if (passed) return {Level::ok, name, std::move(if_passed)};
  return {level, name, std::move(fault), std::move(cure)};
}

}  // namespace flextx::rm
