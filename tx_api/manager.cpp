#include <atomic>
#include <flextx/flextx.hpp>
#include <map>
#include <thread>

#include "base/process.hpp"
#include "tm/runtime/engine.hpp"
#include "tm/runtime/transaction.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/diagnostics.hpp"
#include "tx_api/handles.hpp"

namespace flextx {

// The names of nested classes would otherwise be exported with those of their enclosing ones.
class __attribute__((visibility("hidden"))) Transaction::State {
 public:
  State(std::shared_ptr<tm::Engine> engine, base::Duration timeout)
      : engine_(std::move(engine)), transaction_(engine_->coordinator(), timeout) {}

  bool inherited() const { return birthplace_.inherited(); }

  tm::Link& enlist(std::string_view name, const xa_switch_t* kind = nullptr) {
    tm::Resource& resource = api::find_resource(engine_->coordinator(), name, kind);
    if (const auto found = links_.find(&resource); found != links_.end()) return *found->second;
    const std::shared_ptr<tm::Link> link = resource.borrow(tm::Resource::Pool::application);
    if (link->extension() == nullptr) tie_to_thread();
    try {
      transaction_.enlist({&link, 1});
    } catch (const xa::Failure& failure) {
      fail(failure.what());
    }
    return *links_.emplace(&resource, link).first->second;
  }

  xa::Extension& extension(std::string_view name, const xa_switch_t* kind = nullptr) {
    tm::Link& link = enlist(name, kind);
    if (link.extension() == nullptr)
      throw Error(link.name() + ": it has a foreign switch; enlist it and use its own API");
    return *link.extension();
  }

  Result execute(std::string_view name, std::string_view sql, const Parameters& parameters) {
    if (const std::string veto = transaction_.veto(); !veto.empty())
      throw StatementError("the transaction can only roll back: " + veto);
    try {
      return extension(name).execute(sql, parameters);
    } catch (const xa::Failure& failure) {
      const std::string message = std::string(name) + ": " + failure.what();
      if (failure.code() == xa::Code::invalid) throw Error(message);
      fail(message);
    }
  }

  void require_own_thread() const {
    if (thread_ && *thread_ != std::this_thread::get_id()) {
      throw Error("a transaction with a foreign switch must stay on the thread that enlisted it");
    }
  }

  tm::Transaction& transaction() { return transaction_; }

 private:
  // PostgreSQL would doom the transaction by itself. The other engines are made to behave the same.
  [[noreturn]] void fail(const std::string& reason) {
    transaction_.set_rollback_only(reason);
    throw StatementError(transaction_.veto());
  }

  void tie_to_thread() {
    require_own_thread();
    thread_ = std::this_thread::get_id();
  }

  base::Birthplace birthplace_;
  std::optional<std::thread::id> thread_;
  std::shared_ptr<tm::Engine> engine_;
  std::map<const tm::Resource*, std::shared_ptr<tm::Link>> links_;
  tm::Transaction transaction_;
};

Transaction::Transaction(std::unique_ptr<State> state) : state_(std::move(state)) {}
Transaction::Transaction(Transaction&& other) noexcept = default;

Transaction& Transaction::operator=(Transaction&& other) noexcept {
  Transaction(std::move(other)).state_.swap(state_);
  return *this;
}

Transaction::~Transaction() {
  if (state_ && state_->inherited()) std::ignore = state_.release();
}

Transaction::State& Transaction::state() {
  if (!state_) throw Error("the transaction has ended; begin another");
  if (state_->inherited()) throw Error("the transaction belongs to the parent process; begin another");
  state_->require_own_thread();
  return *state_;
}

Result Transaction::execute(std::string_view resource, std::string_view sql, const Parameters& parameters) {
  return state().execute(resource, sql, parameters);
}

PGconn* Transaction::postgres(std::string_view resource) {
  return static_cast<PGconn*>(state().extension(resource, &flextx_postgres_switch).native());
}

MYSQL* Transaction::mysql(std::string_view resource) {
  return static_cast<MYSQL*>(state().extension(resource, &flextx_mysql_switch).native());
}

sqlite3* Transaction::sqlite(std::string_view resource) {
  return static_cast<sqlite3*>(state().extension(resource, &flextx_sqlite_switch).native());
}

void Transaction::enlist(std::string_view resource) { state().enlist(resource); }

void Transaction::commit() {
  const auto [outcome, reason] = state().transaction().commit();
  state_.reset();
  if (outcome == tm::Outcome::rolled_back) throw RolledBack(reason);
  if (outcome != tm::Outcome::committed) throw OutcomeUnknown(reason);
}

void Transaction::rollback() {
  if (!state_) return;
  const auto [outcome, reason] = state().transaction().rollback();
  state_.reset();
  if (outcome != tm::Outcome::rolled_back) throw OutcomeUnknown(reason);
}

class __attribute__((visibility("hidden"))) Manager::State {
 public:
  explicit State(tm::Settings settings) : settings_(std::move(settings)), run_(start().release()) {}

  ~State() {
    if (run_.load()->birthplace.inherited()) return;
    delete run_.load();
    try {
      tm::close_thread_links();
    } catch (const xa::Failure& failure) {
      api::report(tm::Severity::warning, failure.what());
    }
  }

  const std::shared_ptr<tm::Engine>& engine() {
    Run* run = run_.load();
    if (!run->birthplace.inherited()) return run->engine;
    std::unique_ptr<Run> own = start();
    if (run_.compare_exchange_strong(run, own.get())) run = own.release();
    return run->engine;
  }

 private:
  struct Run {
    std::shared_ptr<tm::Engine> engine;
    base::Birthplace birthplace;
  };

  std::unique_ptr<Run> start() const try {
    auto run = std::make_unique<Run>();
    run->engine = std::make_shared<tm::Engine>(settings_, api::report);
    run->engine->start();
    return run;
  } catch (const std::runtime_error& error) {
    throw Error(error.what());
  }

  const tm::Settings settings_;
  std::atomic<Run*> run_;
};

Manager::Manager() : Manager(api::default_config_path()) {}
Manager::Manager(const std::filesystem::path& configuration)
    : state_(std::make_unique<State>(api::load_config(configuration))) {}
Manager::Manager(Manager&& other) noexcept = default;
Manager& Manager::operator=(Manager&& other) noexcept = default;
Manager::~Manager() = default;

Transaction Manager::begin() { return begin(state_->engine()->default_timeout()); }

Transaction Manager::begin(std::chrono::milliseconds timeout) {
  if (timeout.count() < 0) throw Error("the timeout is negative; pass zero for none");
  const base::Duration bounded = std::min<base::Duration>(timeout, tm::Transaction::longest_timeout);
  return Transaction(std::make_unique<Transaction::State>(state_->engine(), bounded));
}

}  // namespace flextx
