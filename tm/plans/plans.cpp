#include "tm/plans/plans.hpp"

#include "sql/lists.hpp"
#include "sql/sql_type.hpp"
#include "tm/log/operator_actions.hpp"
#include "tm/plans/admission.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/report.hpp"

namespace flextx::tm {
namespace {

// The operator has given up long before.
constexpr base::Duration life_of_a_command = std::chrono::minutes(10);

void carry_out(Execution& plan, const OperatorAction& command) {
  if (command.kind == OperatorAction::Kind::abort) return plan.abort(reason_to_abort(command));
  if (command.kind != OperatorAction::Kind::retry)
    return plan.amend(set_vital(command.step, command.kind == OperatorAction::Kind::make_vital));
  if (!command.compensation.empty())
    plan.amend(set_compensation(command.step, command.compensation), flex::Timing::any_time);
  plan.hurry();
}

}  // namespace

using Kind = RecoveryReport::Kind;

Plans::Plans(Coordinator& coordinator, PlanSettings settings)
    : coordinator_(coordinator),
      settings_(std::move(settings)),
      cleaner_(coordinator),
      signals_(coordinator, {[this](const TransactionId& id) { return find(id); },
                             [this] {
                               const std::lock_guard lock(mutex_);
                               return !with_signals_.empty();
                             }}) {}

// It adds the default parameters too.
void Plans::check(Submission& submission) {
  const flex::Program& program = *submission.program;
  if (coordinator_.is_serializable) {
    throw PlanRefused(
        "the configuration has isolation = \"serializable\", which a plan cannot keep, as its steps "
        "commit one by one; run plans with a configuration that lacks that line");
  }
  if (submission.key.size() > longest_key)
    throw PlanRefused("the plan's key exceeds 1,024 bytes; shorten it");
  submission.parameters.insert(program.definition.defaults.begin(), program.definition.defaults.end());
  for (const auto& [name, value] : submission.parameters) {
    if (!sql::is_list(value)) continue;
    if (sql::items_of(value).size() > flex::most_rows)
      throw PlanRefused("the list '" + name + "' has over 10,000 items; divide it among several plans");
    if (std::ranges::any_of(sql::items_of(value), sql::is_list))
      throw PlanRefused("the list '" + name + "' holds a list");
  }
  admit_new(coordinator_, settings_, program, submission.parameters);
}

std::shared_ptr<Journal> Plans::journal_for(const flex::Program& program) {
  using Journals = PlanStore::JournalKind;
  return coordinator_.log.plans().journal(has_code(program.definition) ? Journals::code : Journals::sql);
}

std::shared_ptr<Execution> Plans::submit(Submission submission) {
  check(submission);
  // Should the incarnation be replaced before the id is made, the journal is lost, and the plan ends.
  std::shared_ptr<Journal> journal = journal_for(*submission.program);
  auto execution = enrol({coordinator_.new_id(),
                          std::move(submission.program),
                          {coordinator_.clock.moment(), std::move(submission.parameters)},
                          std::move(submission.key),
                          std::move(journal),
                          false,
                          std::move(submission.hooks),
                          nullptr,
                          "",
                          coordinator_.log.origin(),
                          submission.is_detached});
  if (!execution) throw PlanRefused("the manager is closing, and takes no more plans");
  return execution;
}

std::string Plans::introduce(const Execution::Setup& setup) const {
  const Parameters& parameters = setup.state.parameters;
  const bool tells = settings_.tells_parameters && !parameters.empty();
  return introduce_plan(setup.id, {setup.program->definition.name, setup.key, setup.origin}) +
         (tells ? " with " + describe_parameters(parameters) : "");
}

void Plans::tell_end(const PlanCleaner::FinishedPlan& finished_plan, const std::string& subject) const {
  std::string end = "was dropped before it ran, since it never got its key or its transaction rolled back";
  if (const auto& summary = finished_plan.summary)
    end = summary->report.committed() ? "has committed" : "has rolled back: " + summary->report.reason;
  coordinator_.report({base::Severity::info, "plan_ended", subject + " " + end, to_text(finished_plan.plan)});
}

std::shared_ptr<Execution> Plans::enrol(Execution::Setup setup) {
  // Only of a plan that is taken over, since no caller hears of that one.
  setup.on_end = [this, subject = setup.is_stored ? introduce(setup)
                                                  : ""](PlanCleaner::FinishedPlan finished_plan) {
    if (!subject.empty()) tell_end(finished_plan, subject);
    const Key key{finished_plan.plan, finished_plan.journal.get()};
    cleaner_.take(std::move(finished_plan));
    remove(key);
  };
  const bool has_signals = !setup.program->signals.empty() && !setup.is_detached;
  const Key key{setup.id, setup.journal.get()};
  const std::weak_ptr<Journal> journal = setup.journal;
  auto execution = std::make_shared<Execution>(coordinator_, settings_, std::move(setup));
  std::unique_lock lock(mutex_);
  if (stopped_) return nullptr;
  running_[key] = execution;
  if (coordinator_.log.can_be_cut_off()) journals_[key.second] = journal;
  if (has_signals) with_signals_.insert(key);
  lock.unlock();
  if (has_signals) signals_.watch();
  return execution;
}

std::shared_ptr<Execution> Plans::find(const TransactionId& id) {
  const std::lock_guard lock(mutex_);
  const auto found = running_.lower_bound({id, nullptr});
  return found != running_.end() && found->first.first == id ? found->second : nullptr;
}

void Plans::remove(const Key& key) {
  const std::lock_guard lock(mutex_);
  running_.erase(key);
  with_signals_.erase(key);
}

std::shared_ptr<const flex::Program> Plans::program_for(std::string_view bytes, flex::Definition definition) {
  const std::lock_guard lock(mutex_);
  if (const auto known = programs_.find(bytes); known != programs_.end()) {
    if (auto program = known->second.lock()) return program;
  }
  std::erase_if(programs_, [](const auto& entry) { return entry.second.expired(); });
  auto program = std::make_shared<const flex::Program>(std::move(definition));
  programs_.emplace(bytes, program);
  return program;
}

bool Plans::has_stopped() {
  const std::lock_guard lock(mutex_);
  return stopped_;
}

std::set<TransactionId> Plans::prepared_steps() const {
  return codec::held_transactions(coordinator_.log.plans().read_all());
}

// It is asked several times a second, so as a rule it looks only at the journals.
std::vector<std::pair<Plans::Key, std::shared_ptr<Execution>>> Plans::plans_in_lost_journals() {
  std::vector<std::shared_ptr<Journal>> open;  // outlive the lock, as a journal may take I/O to destroy
  std::vector<std::pair<Key, std::shared_ptr<Execution>>> plans;
  const std::lock_guard lock(mutex_);
  std::set<const Journal*> lost;
  std::erase_if(journals_, [&](const auto& entry) {
    const std::shared_ptr<Journal>& journal = open.emplace_back(entry.second.lock());
    if (journal && journal->is_lost()) lost.insert(entry.first);
    return !journal;
  });
  if (lost.empty()) return plans;
  for (const auto& [key, execution] : running_) {
    if (lost.contains(key.second)) plans.emplace_back(key, execution);
  }
  if (plans.empty()) std::erase_if(journals_, [&](const auto& entry) { return lost.contains(entry.first); });
  return plans;
}

bool Plans::give_up_lost() {
  bool any = false;
  for (const auto& [key, execution] : plans_in_lost_journals()) {
    if (!execution->halt_if_lost()) continue;
    execution->abandon();
    any = true;
    remove(key);
  }
  return any;
}

void Plans::stop() {
  std::unique_lock lock(mutex_);
  if (std::exchange(stopped_, true)) return;
  const auto unfinished = running_;
  lock.unlock();
  signals_.stop();
  for (const auto& [id, execution] : unfinished) execution->halt();
  std::vector<std::shared_ptr<Journal>> journals;
  journals.reserve(unfinished.size());
  for (const auto& [id, execution] : unfinished) journals.push_back(execution->abandon());
  cleaner_.stop();
}

void report_stuck_plans(Coordinator& coordinator, RecoveryReport& report) try {
  for (const auto& [id, slots] : coordinator.log.plans().read_all()) {
    const auto [definition, state, key] = codec::read_plan(slots);
    for (flex::Node step = 0; step < state.steps.size(); ++step) {
      const flex::Progress& progress = state.steps[step];
      const bool is_unconfirmed = progress.retry_failures > 0 && progress.error.empty();
      if (!is_unconfirmed &&
          !is_stuck(definition, state, step, coordinator.clock.moment(), coordinator.delivery_wait))
        continue;
      report.left.push_back(
          {is_unconfirmed ? Kind::unconfirmed : Kind::stuck_plan, to_text(id),
           definition.steps[step].resource,
           describe_retry_failure(id, definition, state, step, {"", key, codec::read_origin(slots)})});
    }
  }
} catch (const std::runtime_error& error) {
  if (!report.has(Kind::log_failure)) report.left.push_back({Kind::log_failure, "", "", error.what()});
}

// An operator's commands reach a plan through the log, whichever process runs it.
void Plans::obey_commands() try {
  if (const std::lock_guard lock(mutex_); running_.empty() || stopped_) return;
  for (OperatorAction& command : read_actions(coordinator_.log, Register::commands)) {
    const std::shared_ptr<Execution> plan = command.refusal ? nullptr : find(command.subject);
    if (command.when + life_of_a_command < coordinator_.clock.moment()) {
      erase_action(coordinator_.log, Register::commands, command);
    } else if (plan) {
      try {
        carry_out(*plan, command);
        command.refusal =
            plan->wait_until_durable(coordinator_.clock.now() + coordinator_.resources.server_wait())
                ? ""
                : unlogged_command;
      } catch (const Error& error) {
        command.refusal = error.what();
      }
      put_action(coordinator_.log, Register::commands, command);
    }
  }
} catch (const std::runtime_error&) {  // Ignored: recovery reports a log that fails.
}

}  // namespace flextx::tm
