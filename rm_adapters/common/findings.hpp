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

inline xa::Finding missing_step_table(bool may_create) {
  return check(
      "plans", may_create, "flextx_steps will be created on first use", Level::advice,
      "flextx_steps is missing and may not be created, so a step with a compensation cannot run there",
      "have an administrator run what flextx init --print --user NAME prints");
}

inline xa::Finding step_table_rights(const std::string& table, const std::string& lacking) {
  return check("plans", lacking.empty(), "it may use " + table, Level::fault,
               "it lacks " + lacking + " on " + table + ", which plans and the logical log need",
               "grant SELECT, INSERT, UPDATE and DELETE on it; flextx init creates it if it is missing");
}

inline xa::Finding check_encryption(bool uses_tls, bool is_local, const char* cure) {
  return check("encryption", uses_tls || is_local, uses_tls ? "TLS" : "none, on this host", Level::advice,
               "the link to the server is in the clear, so the network can read and change it", cure);
}

inline xa::Finding short_timeout(const std::string& setting) {
  return {Level::advice, "settings", setting + " can end a branch while another database waits for a lock",
          "set it above timeouts.lock"};
}

}  // namespace flextx::rm
