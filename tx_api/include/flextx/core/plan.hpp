// Flexible transactions. A Plan is run by a Manager; see <flextx/core.hpp>.
#pragma once

#include <flextx/export.h>

#include <chrono>
#include <filesystem>
#include <flextx/core/handles.hpp>
#include <flextx/plan_types.hpp>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace flextx {

// The plan or the signal was refused, and nothing ran. For one from a file, the message gives the file and
// the line.
class FLEXTX_API PlanError : public Error {
 public:
  using Error::Error;
};

// Names a function in the manager's StepLibrary.
struct Code {
  std::string name;
  int version = 1;
};

// Each method sets the key of the same name in a plan's file.
class FLEXTX_API Step {
 public:
  explicit Step(std::string name);
  Step(const Step& other);
  Step& operator=(const Step& other);
  ~Step();

  Step& resource(std::string name);
  // Each call adds a statement.
  Step& run(std::string sql, std::optional<std::int64_t> expect_rows = {});
  Step& run(Code code);
  Step& run(HttpRequest request);
  Step& compensate(std::string sql, std::optional<std::int64_t> expect_rows = {});
  Step& compensate(Code code);
  Step& compensate(HttpRequest request);
  Step& signal(std::string name);
  Step& for_each(std::string step_or_list);

  Step& parent(std::string group);
  Step& instead_of(std::string step);
  Step& vital(bool is_vital);
  Step& after_success(std::string steps);
  Step& after_failure(std::string steps);
  Step& when(std::string predicate, std::chrono::milliseconds wait = {});
  Step& retry(Retry settings);
  Step& timeout(std::chrono::milliseconds limit);

  // For a step that is the parent of others.
  Step& accept(std::string steps);
  Step& closed();

 private:
  friend class PlanBuilder;
  friend class PlanRun;
  struct State;

  std::unique_ptr<State> state_;
};

// Checked and immutable, so one serves any number of runs and threads. A copy is cheap.
class FLEXTX_API Plan {
 public:
  enum class Notation { dot, mermaid };

  // Throws PlanError.
  static Plan load(const std::filesystem::path& file);

  // Under any failures, or under exactly those given. Neither needs a database.
  Analysis analyze() const;
  Analysis analyze(const std::vector<std::string>& failing) const;

  std::string draw(Notation notation) const;
  std::string draw_net(Notation notation) const;

 private:
  friend class Manager;
  friend class PlanBuilder;
  friend class Transaction;
  struct State;

  explicit Plan(std::shared_ptr<const State> state) : state_(std::move(state)) {}

  std::shared_ptr<const State> state_;
};

class FLEXTX_API PlanBuilder {
 public:
  explicit PlanBuilder(std::string name);
  PlanBuilder(PlanBuilder&& other) noexcept;
  PlanBuilder& operator=(PlanBuilder&& other) noexcept;
  ~PlanBuilder();

  PlanBuilder& add(const Step& step);
  PlanBuilder& accept(std::string steps);
  // An alternative in `accept` begins only when those before it have failed.
  PlanBuilder& in_turn();
  PlanBuilder& timeout(std::chrono::milliseconds limit);
  PlanBuilder& parameter(std::string name, Value default_value);
  PlanBuilder& depend(std::string step, Dependency kind, std::string on);
  // Such as constrain("prepare(a) or abort(b)", "begin(c)").
  PlanBuilder& constrain(std::string when, std::string enable);

  // Throws PlanError.
  Plan build() const;

 private:
  struct State;

  std::unique_ptr<State> state_;
};

// What a step's code is given. It is valid until the code returns.
class FLEXTX_API StepContext {
 public:
  StepContext(const StepContext&) = delete;
  StepContext& operator=(const StepContext&) = delete;

  // A parameter, or "step.column" for a result of a step that has succeeded. Throws Error if there is none.
  const Value& value(std::string_view name) const;
  // The same in every attempt, in any process. Give it to outside services, which may be called more than
  // once.
  const std::string& idempotency_key() const;
  // The step has timed out or is not needed, and should throw soon.
  bool is_cancelled() const;

  // In the step's transaction. The statement can use all that value() has, and these parameters.
  Result execute(std::string_view sql, const Parameters& parameters = {});
  detail::PGconn* postgres();
  detail::MYSQL* mysql();
  sqlite3* sqlite();

 private:
  friend class StepLibrary;
  struct State;

  explicit StepContext(State& state) : state_(state) {}

  State& state_;
};

// The functions that plans may name. Recovery finds them by name and version, so keep an old version for as
// long as a plan may be waiting for it.
class FLEXTX_API StepLibrary {
 public:
  // It returns the step's results, and fails by throwing. It may be called from any thread.
  using Function = std::function<Parameters(StepContext&)>;

  StepLibrary();
  StepLibrary(StepLibrary&& other) noexcept;
  StepLibrary& operator=(StepLibrary&& other) noexcept;
  ~StepLibrary();

  // Throws Error if that name and version are taken.
  StepLibrary& define(Code code, Function function);
  template <class Procedure>
    requires std::is_void_v<std::invoke_result_t<Procedure&, StepContext&>>
  StepLibrary& define(Code code, Procedure procedure) {
    return define(std::move(code), Function([procedure = std::move(procedure)](StepContext& step) mutable {
                    procedure(step);
                    return Parameters();
                  }));
  }

 private:
  friend class Manager;
  struct State;

  std::unique_ptr<State> state_;
};

// A plan that has been submitted. It goes on whether or not this is kept. Thread-safe, and a copy is cheap.
class FLEXTX_API PlanRun {
 public:
  // As things stand.
  PlanReport report() const;
  // Until the plan has finished, or is decided and needs attention. Throws OutcomeUnknown if it cannot be
  // decided here; recovery then finishes it. Not for a callback of the same plan.
  [[nodiscard]] PlanReport wait() const;
  // Whether wait() would now return at once.
  bool wait_for(std::chrono::milliseconds patience) const;

  // Changes on the fly, which are logged. Each throws Error if it is too late, or would make a bad plan.
  void set_vital(std::string_view step, bool is_vital);
  void set_retry(std::string_view step, Retry settings);
  void set_accept(std::string steps);
  void add_contingent(const Step& step);
  void remove_contingent(std::string_view step);
  void abort(const std::string& reason = "it was aborted by its caller");

 private:
  friend class Manager;
  struct State;

  explicit PlanRun(std::shared_ptr<State> state) : state_(std::move(state)) {}
  FLEXTX_LOCAL State& state() const;

  std::shared_ptr<State> state_;
};

// What a step that waits for a signal is told.
struct Signal {
  std::string name;
  Parameters values{};  // which become the step's results
  bool reject = false;  // which fails the step
};

// The callbacks may come from any thread, and do not outlive the process: a recovered plan goes on without
// them.
struct RunOptions {
  // A second plan with the same key does not run, and gets the report of the first.
  std::string key{};
  // A step's state has changed. The calls come one at a time, in order.
  std::function<void(const StepReport&)> on_progress{};
  // An attempt has failed. Nothing follows from that until this returns, so it can change the plan.
  std::function<void(PlanRun&, const StepReport&, bool will_retry)> on_failure{};
  // No acceptable state can be reached, and all that could run has. True commits the steps in `kept`. Without
  // this, such a plan rolls back at once.
  std::function<bool(const PlanReport&, const std::vector<std::string>& kept)> on_partial_results{};
};

}  // namespace flextx
