#pragma once

#include <flextx/core/plan.hpp>
#include <map>
#include <memory>
#include <string>
#include <tuple>

#include "base/file_system.hpp"
#include "tm/flex/analysis.hpp"
#include "tm/plans/execution.hpp"

namespace flextx::api {

// A plan, and where each part of it was written.
struct CheckedPlan {
  std::shared_ptr<const tm::flex::Program> program;
  std::string file;  // empty for one that was built
  std::map<std::tuple<tm::flex::Place::Part, std::size_t, std::string>, std::size_t> lines;

  // These throw PlanError.
  void check(tm::flex::Definition definition);
  [[noreturn]] void refuse(const tm::flex::Fault& fault) const;
  template <class Submit>
  auto or_refuse(Submit submit) const try {
    return submit();
  } catch (const tm::flex::Fault& fault) {
    refuse(fault);
  } catch (const tm::PlanRefused& refusal) {
    throw PlanError(refusal.what());
  }
  // A group stands for all its steps.
  std::set<tm::flex::Node> failure_pattern(const std::vector<std::string>& names) const;
};

// Throws PlanError, with the file, the line and the cure.
CheckedPlan load_plan(const base::Path& file);

}  // namespace flextx::api
