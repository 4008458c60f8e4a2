// The decoders of what is stored of plans.
#include "tests/fuzz/target.hpp"
#include "tm/log/format.hpp"
#include "tm/plans/codec.hpp"

namespace flextx::test::fuzz {
namespace {

namespace codec = tm::codec;
namespace format = tm::format;

tm::Slots slots_of(const codec::StoredPlan& plan) {
  tm::Slots slots;
  codec::put_definition(slots, plan.definition);
  codec::put_submission(slots, plan.state, plan.key);
  codec::put_plan_decision(slots, plan.state.decision);
  for (std::size_t step = 0; step < plan.state.steps.size(); ++step)
    codec::put_progress(slots, step, plan.state.steps[step]);
  return slots;
}

tm::Slots sample() {
  codec::StoredPlan plan{{"p", "a"}, {{}, {{"n", 1}, {"t", "x"}}}, "key"};
  plan.definition.steps.push_back({.name = "a", .resource = "db", .run = {{{"do", 1}}}});
  plan.state.steps.push_back({{StepState::succeeded}, tm::flex::Effect::held});
  plan.state.steps.back().branch = {{{}, 7}, "receipt"};
  return slots_of(plan);
}

void check_plan(const tm::Slots& slots) {
  const auto plan = unless_malformed([&] { return codec::read_plan(slots); });
  if (plan)
    require(slots_of(codec::read_plan(slots_of(*plan))) == slots_of(*plan), "a plan survives a rewrite");
}

}  // namespace

std::vector<std::string> seeds() {
  base::Encoder records;
  format::add_slots(records, {{}, 1}, sample());
  format::add_erasure(records, {{}, 2});
  std::vector<std::string> all{records.take(),
                               codec::encode(PlanReport{"id", "p", {}, "why", true, false, {{"a"}}})};
  for (const auto& [slot, bytes] : sample()) all.push_back(bytes);
  return all;
}

void check(std::string_view input) {
  const std::string file = format::whole_file(format::journal_header({}), input);
  if (const auto content = unless_malformed([&] { return format::read_journal_file(file, {}); })) {
    for (const auto& [id, slots] : content->plans) check_plan(slots);
  }
  for (const auto& [slot, bytes] : sample()) {
    tm::Slots slots = sample();
    slots[slot] = input;
    check_plan(slots);
  }
  unless_malformed([&] { return codec::decode_report(input); });
  unless_malformed(
      [&] { return format::read_claim_file(format::whole_file(format::header("flextxKY", {}), input)); });
}

}  // namespace flextx::test::fuzz
