#include <atomic>
#include <flextx/core.hpp>
#include <random>

#include "base/process.hpp"
#include "tm/engine/admin/admin.hpp"
#include "tm/plans/plans.hpp"
#include "tx_api/added_resources.hpp"
#include "tx_api/batch.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/diagnostics.hpp"
#include "tx_api/options.hpp"
#include "tx_api/plans/states.hpp"
#include "tx_api/transaction_state.hpp"

namespace flextx {

class FLEXTX_LOCAL Manager::State {
 public:
  explicit State(tm::Settings settings) : settings_(std::move(settings)), incarnation_(start().release()) {}

  ~State() {
    if (incarnation_.load()->birthplace.inherited()) return;
    // A Transaction may keep the engine, but neither a batch's handler nor a plan's code may outlive its
    // manager. If a handler has held the manager's last reference, the engine ends when that has returned.
    std::shared_ptr<tm::Engine>& engine = incarnation_.load()->engine;
    engine->plans().stop();
    engine->batches().is_in_handler() ? base::release_from_any_thread(std::move(engine))
                                      : engine->batches().drain();
    delete incarnation_.load();
    try {
      tm::close_thread_connections();
    } catch (const xa::Failure& failure) {
      api::report({base::Severity::warning, "failure", failure.what()});
    }
  }

  const std::shared_ptr<tm::Engine>& engine() {
    Incarnation* incarnation = incarnation_.load();
    if (!incarnation->birthplace.inherited()) return incarnation->engine;
    std::unique_ptr<Incarnation> own = start();
    if (incarnation_.compare_exchange_strong(incarnation, own.get())) incarnation = own.release();
    return incarnation->engine;
  }

 private:
  struct Incarnation {
    std::shared_ptr<tm::Engine> engine;
    base::Birthplace birthplace;
  };

  std::unique_ptr<Incarnation> start() const try {
    auto incarnation = std::make_unique<Incarnation>();
    incarnation->engine = std::make_shared<tm::Engine>(settings_, api::report);
    incarnation->engine->start();
    return incarnation;
  } catch (const std::runtime_error& error) {
    throw Error(error.what());
  }

  const tm::Settings settings_;
  std::atomic<Incarnation*> incarnation_;
};

Manager::Manager() : Manager(api::default_config_path()) {}
Manager::Manager(const std::filesystem::path& configuration) : Manager(configuration, StepLibrary()) {}
Manager::Manager(const std::filesystem::path& configuration, StepLibrary library)
    : Manager(Configuration::from_file(configuration), std::move(library)) {}
Manager::Manager(const Configuration& configuration, StepLibrary library) {
  tm::Settings settings = api::load_config(*configuration.state_);
  settings.code = std::move(*library.state_);
  state_ = std::make_unique<State>(std::move(settings));
}
Manager::Manager(Manager&& other) noexcept = default;
Manager& Manager::operator=(Manager&& other) noexcept = default;
Manager::~Manager() = default;

Transaction Manager::begin() { return begin_with({}); }

Transaction Manager::begin(std::chrono::milliseconds timeout) { return begin_with({.timeout = timeout}); }

Transaction Manager::begin_with(const TransactionOptions& options) {
  const std::shared_ptr<tm::Engine>& engine = state_->engine();
  return Transaction(std::make_unique<Transaction::State>(
      api::SharedTransaction::begin(engine, engine->default_timeout(), options)));
}

bool Manager::has_committed(std::string_view key) {
  return api::has_committed(state_->engine()->coordinator(), key);
}

void Manager::transact(const std::function<void(Transaction&)>& work, int most_attempts) {
  transact({}, work, most_attempts);
}

void Manager::transact(const TransactionOptions& options, const std::function<void(Transaction&)>& work,
                       int most_attempts) {
  std::optional<std::string> key_writer;
  for (int attempt = 1;; ++attempt) {
    std::optional<Transaction> transaction;
    std::shared_ptr<api::SharedTransaction> own;
    try {
      own = transaction.emplace(begin_with(options)).state().shared;
      // A "no" since the first attempt holds for this whole call.
      if (std::exchange(key_writer, own->key_writer()).value_or(own->key_writer()) != own->key_writer())
        throw api::Detailed(RolledBack("has_committed has said no to its key meanwhile"),
                            {transaction->id()});
      work(*transaction);

      if (transaction->state_ && !own->is_over()) transaction->commit();
      return;
    } catch (const OutcomeUnknown&) {
      throw;
    } catch (const AlreadyCommitted&) {
      throw;
    } catch (const std::exception& error) {
      if (transaction) transaction->rollback();
      if (own && own->top().status != ots::Status::rolled_back) throw;
      // Work on a native handle fails in the application's own way.
      const auto* const known = dynamic_cast<const RolledBack*>(&error);
      const bool has_lost = (own && own->had_conflict()) || (known != nullptr && known->is_retryable());
      if (attempt >= most_attempts || !has_lost) {
        // The work may have failed on the rows of a twin that has committed meanwhile.
        if (own && options.key) api::require_unused(state_->engine()->coordinator(), *options.key);
        throw;
      }
    }
    // At random, so that two that have met do not meet again.
    const std::chrono::microseconds longest(10'000U << std::min(attempt, 6));
    std::this_thread::sleep_for(std::chrono::microseconds(std::random_device()()) % longest);
  }
}

std::vector<Result> Manager::commit(const Batch& batch, const BatchOptions& options) {
  tm::Engine& engine = *state_->engine();
  tm::Submission submission =
      api::check_batch(engine.coordinator(), Batch::State::statements_of(batch.state_), options);
  if (!options.combine || engine.batches().is_in_handler())
    return api::results_of(tm::run_now(engine.coordinator(), std::move(submission)), options.key);
  const auto ending = std::make_shared<std::promise<tm::BatchEnding>>();
  std::future<tm::BatchEnding> ended = ending->get_future();
  submission.on_end = [ending](tm::BatchEnding how) { ending->set_value(std::move(how)); };
  engine.batches().submit(std::move(submission), true);
  return api::results_of(ended.get(), options.key);
}

std::future<std::vector<Result>> Manager::commit_async(Batch batch, const BatchOptions& options) {
  const auto promise = std::make_shared<std::promise<std::vector<Result>>>();
  std::future<std::vector<Result>> future = promise->get_future();
  commit_async(std::move(batch), options, [promise](std::exception_ptr error, std::vector<Result> results) {
    error ? promise->set_exception(std::move(error)) : promise->set_value(std::move(results));
  });
  return future;
}

void Manager::commit_async(Batch batch, const BatchOptions& options, BatchHandler on_end) {
  if (!on_end) throw Error("the handler of the batch is empty");
  const auto kept = std::make_shared<const Batch>(std::move(batch));
  tm::Engine* engine = nullptr;
  tm::Submission submission;
  try {
    engine = state_->engine().get();
    submission = api::check_batch(engine->coordinator(), Batch::State::statements_of(kept->state_), options);
  } catch (const Error&) {
    return on_end(std::current_exception(), {});
  }
  submission.on_end = [kept, key = options.key, on_end = std::move(on_end)](tm::BatchEnding ending) {
    std::exception_ptr error;
    std::vector<Result> results;
    try {
      results = api::results_of(std::move(ending), key);
    } catch (const Error&) {
      error = std::current_exception();
    }
    on_end(std::move(error), std::move(results));
  };
  engine->batches().submit(std::move(submission), options.combine);
}

void Manager::add_resource(std::string_view name, const Configuration& definition) {
  api::add_resource(state_->engine()->coordinator(), std::string(name), *definition.state_);
}

void Manager::remove_resource(std::string_view name) {
  api::remove_resource(state_->engine()->coordinator(), std::string(name));
}

std::string Manager::metrics() { return state_->engine()->coordinator().exposition(); }

Transaction Manager::join(std::string_view token) {
  return Transaction(
      std::make_unique<Transaction::State>(api::SharedTransaction::join(state_->engine(), token)));
}

PlanRun Manager::enrol(const Plan& plan, Parameters parameters, RunOptions options) {
  const auto handle_for = [](std::shared_ptr<tm::Execution> execution) {
    return PlanRun(std::make_shared<PlanRun::State>(PlanRun::State{std::move(execution)}));
  };
  tm::Execution::Hooks hooks{std::move(options.on_progress), nullptr, std::move(options.on_partial_results)};
  if (options.on_failure) {
    hooks.on_failure = [handle_for, hook = std::move(options.on_failure)](
                           const auto& execution, const StepReport& step, bool will_retry) {
      PlanRun handle = handle_for(execution);
      hook(handle, step, will_retry);
    };
  }
  return handle_for(plan.state_->or_refuse([&] {
    return state_->engine()->plans().submit(
        {plan.state_->program, std::move(parameters), std::move(options.key), std::move(hooks)});
  }));
}

PlanReport Manager::run(const Plan& plan, Parameters parameters, RunOptions options) {
  const PlanRun handle = enrol(plan, std::move(parameters), std::move(options));
  handle.state().execution->start(true);
  return handle.wait();
}

PlanRun Manager::submit(const Plan& plan, Parameters parameters, RunOptions options) {
  PlanRun handle = enrol(plan, std::move(parameters), std::move(options));
  handle.state().execution->start(false);
  if (!handle.state().execution->wait_until_logged()) std::ignore = handle.wait();
  std::ignore = handle.report();  // which throws if the key was refused
  return handle;
}

void Manager::signal(std::string_view plan, const Signal& signal) {
  using Kind = tm::flex::Signal::Kind;
  tm::Engine& engine = *state_->engine();
  try {
    tm::admin::send_signal(engine, std::string(plan),
                           {signal.name, signal.reject ? Kind::rejected : Kind::given, signal.values});
  } catch (const tm::SignalRefused& refusal) {
    throw PlanError(refusal.what());
  } catch (const tm::admin::BadInput& error) {
    throw PlanError(error.what());
  } catch (const std::runtime_error& error) {
    throw OutcomeUnknown(std::string("the signal may or may not count; send it again: ") + error.what());
  }
}

}  // namespace flextx
