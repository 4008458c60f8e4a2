// The bytes of a plan's slots, of a marker's results and of a key's report, as docs/log-format.md describes
// them. Decoders throw base::Malformed.
#pragma once

#include <set>
#include <string>

#include "tm/flex/progress.hpp"
#include "tm/log/plan_store.hpp"

namespace flextx::tm::codec {

struct StoredPlan {
  flex::Definition definition;
  flex::PlanState state;
  std::string key;
};

// What is kept of a finished plan.
struct PlanSummary {
  base::Moment ended;
  std::string key;
  std::string origin;
  Parameters parameters;
  PlanReport report;  // without the steps' results
};

void put_definition(Slots& slots, const flex::Definition& definition);
void put_submission(Slots& slots, const flex::PlanState& state, const std::string& key);
// The plan's origin shares this slot, which is the only one that has room after its last field.
void put_plan_decision(Slots& slots, const flex::PlanDecision& decision, const std::string& origin = "");
void put_progress(Slots& slots, flex::Node step, const flex::Progress& progress,
                  const flex::StepDefinition& written = {});
// Of a plan that has just been submitted.
Slots slots_of(const flex::Definition& definition, const flex::PlanState& state, const std::string& key,
               const std::string& origin);
StoredPlan read_plan(const Slots& slots);
// Of a plan that read_plan() has read. Equal definitions have equal bytes.
std::string_view definition_bytes(const Slots& slots);
// Empty if release 1.0 has begun or decided the plan.
std::string read_origin(const Slots& slots);

// The transactions whose prepared branches these plans will finish themselves.
std::set<TransactionId> held_transactions(const StoredPlans& plans);
bool has_committed(const Slots& plan);

std::string encode(const Parameters& values);
// The same bytes for equal values, in every release.
std::string encode_without_types(const Parameters& values);
Parameters decode_values(std::string_view bytes);

std::string encode(const flex::Signal& signal);
flex::Signal decode_signal(std::string_view bytes);

std::string encode(const PlanReport& report);
PlanReport decode_report(std::string_view bytes);

std::string encode(const PlanSummary& summary);
PlanSummary decode_summary(std::string_view bytes);

}  // namespace flextx::tm::codec
