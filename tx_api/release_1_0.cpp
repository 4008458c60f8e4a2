// For programs that were compiled against release 1.0, in which a Value was its Variant alone. Each function
// here has the symbol of a method that passed values, and takes the object as its first argument, as the
// method did. The structures repeat that release's layouts, and must never change.
#include <flextx/core.hpp>

namespace flextx::release_1_0 {

using OldValue = Value::Variant;
using OldParameters = std::map<std::string, OldValue, std::less<>>;

struct OldResult {
  std::vector<std::string> columns;
  std::vector<std::vector<OldValue>> rows;
  std::int64_t row_count;
};

struct OldStepReport {
  std::string name;
  StepState state;
  StepEffect effect;
  int attempts;
  std::string error;
  OldParameters results;
};

struct OldPlanReport {
  std::string id;
  std::string name;
  PlanOutcome outcome;
  std::string reason;
  bool finished;
  bool repeated;
  std::vector<OldStepReport> steps;
  std::vector<std::string> changes;
  std::vector<std::string> attention;
};

struct OldRunOptions {
  std::string key;
  std::function<void(const OldStepReport&)> on_progress;
  std::function<void(PlanRun&, const OldStepReport&, bool)> on_failure;
  std::function<bool(const OldPlanReport&, const std::vector<std::string>&)> on_partial_results;
};

using OldFunction = std::function<OldParameters(StepContext&)>;

namespace {

OldParameters to_old(const Parameters& values) {
  OldParameters old;
  for (const auto& [name, value] : values) old.emplace_hint(old.end(), name, value.variant());
  return old;
}

OldResult to_old(Result result) {
  OldResult old{std::move(result.columns), {}, result.row_count};
  old.rows.reserve(result.rows.size());
  for (Row& row : result.rows) {
    std::vector<OldValue>& values = old.rows.emplace_back();
    values.reserve(row.size());
    for (const Value& value : row) values.push_back(value.variant());
    row = Row();  // so that a large result is not held twice
  }
  return old;
}

OldStepReport to_old(const StepReport& step) {
  return {step.name, step.state, step.effect, step.attempts, step.error, to_old(step.results)};
}

OldPlanReport to_old(const PlanReport& plan) {
  OldPlanReport old{plan.id,       plan.name, plan.outcome, plan.reason,   plan.finished,
                    plan.repeated, {},        plan.changes, plan.attention};
  for (const StepReport& step : plan.steps) old.steps.push_back(to_old(step));
  return old;
}

Value from_old(OldValue old) {
  return std::visit([](auto& held) { return Value(std::move(held)); }, old);
}

Parameters from_old(const OldParameters& old) {
  Parameters values;
  for (const auto& [name, value] : old) values.emplace_hint(values.end(), name, from_old(value));
  return values;
}

RunOptions from_old(OldRunOptions old) {
  RunOptions options{std::move(old.key)};
  if (old.on_progress)
    options.on_progress = [hook = std::move(old.on_progress)](const StepReport& step) { hook(to_old(step)); };
  if (old.on_failure) {
    options.on_failure = [hook = std::move(old.on_failure)](PlanRun& run, const StepReport& step,
                                                            bool will_retry) {
      hook(run, to_old(step), will_retry);
    };
  }
  if (old.on_partial_results) {
    options.on_partial_results = [hook = std::move(old.on_partial_results)](
                                     const PlanReport& plan, const std::vector<std::string>& kept) {
      return hook(to_old(plan), kept);
    };
  }
  return options;
}

}  // namespace

// clang-format off
FLEXTX_API OldResult execute(Transaction& self, std::string_view resource, std::string_view sql, const OldParameters& parameters)
    asm("_ZN6flextx11Transaction7executeESt17basic_string_viewIcSt11char_traitsIcEES4_RKSt3mapINSt7__cxx1112basic_stringIcS3_SaIcEEENS_5ValueESt4lessIvESaISt4pairIKS9_SA_EEE");
FLEXTX_API OldResult execute(StepContext& self, std::string_view sql, const OldParameters& parameters)
    asm("_ZN6flextx11StepContext7executeESt17basic_string_viewIcSt11char_traitsIcEERKSt3mapINSt7__cxx1112basic_stringIcS3_SaIcEEENS_5ValueESt4lessIvESaISt4pairIKS9_SA_EEE");
FLEXTX_API const OldValue& value(const StepContext& self, std::string_view name)
    asm("_ZNK6flextx11StepContext5valueESt17basic_string_viewIcSt11char_traitsIcEE");
FLEXTX_API StepLibrary& define(StepLibrary& self, Code code, OldFunction function)
    asm("_ZN6flextx11StepLibrary6defineENS_4CodeESt8functionIFSt3mapINSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEENS_5ValueESt4lessIvESaISt4pairIKS9_SA_EEERNS_11StepContextEEE");
FLEXTX_API PlanBuilder& parameter(PlanBuilder& self, std::string name, OldValue default_value)
    asm("_ZN6flextx11PlanBuilder9parameterENSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEENS_5ValueE");
FLEXTX_API OldPlanReport run(Manager& self, const Plan& plan, OldParameters parameters, OldRunOptions options)
    asm("_ZN6flextx7Manager3runERKNS_4PlanESt3mapINSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEENS_5ValueESt4lessIvESaISt4pairIKSA_SB_EEENS_10RunOptionsE");
FLEXTX_API PlanRun submit(Manager& self, const Plan& plan, OldParameters parameters, OldRunOptions options)
    asm("_ZN6flextx7Manager6submitERKNS_4PlanESt3mapINSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEENS_5ValueESt4lessIvESaISt4pairIKSA_SB_EEENS_10RunOptionsE");
FLEXTX_API OldPlanReport report(const PlanRun& self) asm("_ZNK6flextx7PlanRun6reportEv");
FLEXTX_API OldPlanReport wait(const PlanRun& self) asm("_ZNK6flextx7PlanRun4waitEv");
// clang-format on

OldResult execute(Transaction& self, std::string_view resource, std::string_view sql,
                  const OldParameters& parameters) {
  return to_old(self.execute(resource, sql, from_old(parameters)));
}

OldResult execute(StepContext& self, std::string_view sql, const OldParameters& parameters) {
  return to_old(self.execute(sql, from_old(parameters)));
}

const OldValue& value(const StepContext& self, std::string_view name) { return self.value(name).variant(); }

StepLibrary& define(StepLibrary& self, Code code, OldFunction function) {
  if (!function) return self.define(std::move(code), StepLibrary::Function());
  return self.define(std::move(code), StepLibrary::Function([old = std::move(function)](StepContext& step) {
                       return from_old(old(step));
                     }));
}

PlanBuilder& parameter(PlanBuilder& self, std::string name, OldValue default_value) {
  return self.parameter(std::move(name), from_old(std::move(default_value)));
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): that is how the caller passes it
OldPlanReport run(Manager& self, const Plan& plan, OldParameters parameters, OldRunOptions options) {
  return to_old(self.run(plan, from_old(parameters), from_old(std::move(options))));
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): that is how the caller passes it
PlanRun submit(Manager& self, const Plan& plan, OldParameters parameters, OldRunOptions options) {
  return self.submit(plan, from_old(parameters), from_old(std::move(options)));
}

OldPlanReport report(const PlanRun& self) { return to_old(self.report()); }
OldPlanReport wait(const PlanRun& self) { return to_old(self.wait()); }

}  // namespace flextx::release_1_0
