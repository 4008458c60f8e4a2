#include "tm/batches/group.hpp"

#include <algorithm>

namespace flextx::tm {
namespace {

// How long a deadlock can last that visiting the databases in turn would have avoided.
constexpr base::Duration longest_wait_out_of_turn(20);

bool is_due_to_data(const BatchRun::Fault& fault) { return fault.code == xa::Code::rb_integrity; }

std::size_t bytes_in(const Batch& batch) {
  std::size_t bytes = 0;
  for (const Batch::Statement& statement : batch.statements)
    bytes += Script::size_of(statement.sql, statement.parameters);
  return bytes;
}

bool have_same_options(const Transaction::Options& a, const Transaction::Options& b) {
  return a.isolation == b.isolation && a.isolation_of == b.isolation_of && a.is_read_only == b.is_read_only;
}

// The ids of one incarnation are in order. Those of two tell only the millisecond in which they were made.
bool was_fenced_since(const KeyState& key, const TransactionId& then) {
  const std::optional<TransactionId> fence = parse_transaction_id(key.last_writer);
  if (!fence) return false;
  return fence->incarnation == then.incarnation ? fence->sequence > then.sequence
                                                : beginning_of(*fence) >= beginning_of(then);
}

BatchEnding ending_of(BatchRun& run, std::size_t batch) {
  BatchEnding ending{run.id, run.ending, run.is_retryable};
  if (!run.results.empty()) ending.results = std::move(run.results[batch]);
  if (!run.faults.empty()) ending.fault = run.faults.front();
  return ending;
}

}  // namespace

BatchEnding BatchEnding::refusal(std::string reason, bool is_retryable, xa::DatabaseError cause) {
  return {std::nullopt,
          {Outcome::rolled_back, std::move(reason), false, Decision::abort, std::move(cause)},
          is_retryable};
}

BatchEnding run_now(Coordinator& coordinator, Submission submission) {
  Group::Members one;
  one.push_back(std::make_unique<Group::Entry>(coordinator, std::move(submission)));
  return std::move(Group(coordinator, std::move(one), {}).run(Visits::in_turn).ended.at(0).second);
}

Group::Entry::Entry(Coordinator& coordinator, Submission given)
    : submission(std::move(given)),
      submitted_at(coordinator.clock.now()),
      bytes(bytes_in(submission.batch)) {}

// ----- Forming

void Group::Forming::take_if_it_fits(Member& member) {
  if (!members.empty() && !fits(*member)) return;
  const Batch& batch = member->submission.batch;
  for (Resource* const resource : batch.resources) {
    if (std::ranges::count(resources, resource) == 0) resources.push_back(resource);
  }
  statements_ += batch.statements.size();
  bytes_ += member->bytes;
  members.push_back(std::move(member));
}

bool Group::Forming::fits(const Entry& entry) const {
  const Entry& first = *members.front();
  const auto& [batch, key, on_end] = entry.submission;
  const auto added = static_cast<std::size_t>(std::ranges::count_if(
      batch.resources, [this](Resource* resource) { return std::ranges::count(resources, resource) == 0; }));
  const auto has_same_key = [&](const Member& other) {
    return other->submission.key == entry.submission.key;
  };
  return entry.cohort == first.cohort && have_same_options(batch.options, first.submission.batch.options) &&
         added < batch.resources.size() && resources.size() + added <= most_resources &&
         statements_ + batch.statements.size() <= most_statements && bytes_ + entry.bytes <= most_bytes &&
         (!key || std::ranges::none_of(members, has_same_key));
}

// ----- Running

Group::Outcome Group::run(Visits preferred) && {
  look_up_keys();
  for (std::size_t i = 0; i < members_.size(); ++i) {
    if (auto refusal = members_[i] ? reason_not_to_run(*members_[i]) : std::nullopt)
      end(i, *std::move(refusal));
  }
  std::erase(members_, nullptr);
  if (members_.size() > 1) expel_those_short_of_time();
  try {
    if (!members_.empty()) members_.size() == 1 ? run_one() : run_combined(preferred);
  } catch (const std::exception& error) {
    // Such as a lack of memory, which may have come after the decision.
    for (std::size_t i = 0; i < members_.size(); ++i) {
      if (members_[i]) end(i, {std::nullopt, {tm::Outcome::hazard, error.what()}});
    }
  }
  return std::move(outcome_);
}

// A key is read once, however often its batch runs. So has_committed() fails every later try.
void Group::look_up_keys() {
  std::vector<std::size_t> unread;
  std::vector<std::string_view> keys;
  for (std::size_t i = 0; i < members_.size(); ++i) {
    const Submission& submission = members_[i]->submission;
    if (!submission.key || !submission.batch.options.keys.empty()) continue;
    unread.push_back(i);
    keys.emplace_back(*submission.key);
  }
  if (unread.empty()) return;
  try {
    for (std::size_t at = 0; KeyState & state : coordinator_.keys.look_up(keys)) {
      Entry& entry = *members_[unread[at++]];
      state.read_at = entry.submitted_at;  // since when its row may have come and expired
      entry.submission.batch.options.keys = {std::move(state)};
    }
  } catch (const std::exception& error) {
    if (unread.size() == 1)
      return end(unread.front(), BatchEnding::refusal(error.what(), xa::is_conflict(xa::code_of(error)),
                                                      xa::cause_of(error)));
    for (const std::size_t i : unread) outcome_.expelled.push_back(std::move(members_[i]));
  }
}

std::optional<BatchEnding> Group::reason_not_to_run(const Entry& entry) const {
  const Batch& batch = entry.submission.batch;
  for (const KeyState& key : batch.options.keys) {
    if (key.is_committed) return BatchEnding{.ending = {tm::Outcome::rolled_back}, .used_key = key};
    if (entry.id_when_queued && was_fenced_since(key, *entry.id_when_queued))
      return BatchEnding::refusal("has_committed has said no to its key meanwhile", true);
  }
  if (batch.timeout.count() == 0 || time_left(entry).count() > 0) return std::nullopt;
  ++coordinator_.metrics.timeouts;
  return BatchEnding::refusal(describe_timeout(batch.options.label, batch.timeout), false);
}

base::Duration Group::time_left(const Entry& entry) const {
  return std::chrono::ceil<base::Duration>(entry.submitted_at + entry.submission.batch.timeout -
                                           coordinator_.clock.now());
}

// A group ends in time for each of its batches to try again alone. After a stall, each group would begin with
// a batch that is almost due.
void Group::expel_those_short_of_time() {
  for (Member& member : members_) {
    const base::Duration timeout = member->submission.batch.timeout;
    if (timeout.count() > 0 && time_left(*member) < std::min(slow_, timeout / 2))
      outcome_.expelled.push_back(std::move(member));
  }
  std::erase(members_, nullptr);
}

void Group::run_one() {
  const Entry& entry = *members_.front();
  const Batch& batch = entry.submission.batch;
  const base::Duration timeout =
      batch.timeout.count() == 0 ? batch.timeout : std::max(time_left(entry), base::Duration(1));
  BatchRun run = run_batches(coordinator_, std::array{&batch}, batch.options, timeout);
  if (run.has_timed_out) run.ending.reason = describe_timeout(batch.options.label, batch.timeout);
  BatchEnding ending = ending_of(run, 0);
  // The work may have failed on the rows of a twin that has committed meanwhile.
  if (entry.submission.key && run.ending.outcome == tm::Outcome::rolled_back)
    ending.used_key = coordinator_.keys.look_up_if_committed(*entry.submission.key);
  end(0, std::move(ending));
}

void Group::run_combined(Visits preferred) {
  Transaction::Options options = members_.front()->submission.batch.options;
  options.keys.clear();
  options.is_combined = true;
  base::Duration timeout = slow_;
  std::vector<const Batch*> batches;
  batches.reserve(members_.size());
  for (const Member& member : members_) {
    const Batch& batch = *batches.emplace_back(&member->submission.batch);
    if (batch.options.label != options.label) options.label.clear();
    std::ranges::copy(batch.options.keys, std::back_inserter(options.keys));
    if (batch.timeout.count() > 0) timeout = std::clamp(time_left(*member) / 2, base::Duration(1), timeout);
  }
  const Visits visits = can_visit_together(batches) ? preferred : Visits::in_turn;
  options.statement_timeout = std::max(slow_ / 2, base::Duration(1));
  if (visits == Visits::together)
    options.statement_timeout = std::min(options.statement_timeout, longest_wait_out_of_turn);
  BatchRun run = run_batches(coordinator_, batches, std::move(options), timeout, visits);
  if (run.ending.outcome == tm::Outcome::rolled_back) {
    outcome_.has_to_take_turns = visits == Visits::together &&
                                 (run.faults.empty() || !std::ranges::all_of(run.faults, is_due_to_data));
    return outcome_.has_to_take_turns ? void(outcome_.survivors = std::move(members_)) : sort_out(run);
  }
  if (run.ending.outcome == tm::Outcome::committed) {
    ++coordinator_.metrics.groups;
    coordinator_.metrics.combined_batches += members_.size();
  }
  for (std::size_t i = 0; i < members_.size(); ++i) end(i, ending_of(run, i));
}

void Group::sort_out(const BatchRun& run) {
  if (run.faults.empty()) {
    std::ranges::move(members_, std::back_inserter(outcome_.expelled));
    return;
  }
  std::size_t first_untried = members_.size();
  for (const BatchRun::Fault& fault : run.faults) {
    if (fault.ends_flight) first_untried = std::min(first_untried, fault.batch);
    Member& member = members_[fault.batch];
    if (!member) continue;
    member->submission.batch.has_failed_before = true;
    (is_due_to_data(fault) ? outcome_.suspects : outcome_.expelled).push_back(std::move(member));
  }
  for (std::size_t i = 0; i < members_.size(); ++i) {
    if (members_[i])
      (i < first_untried ? outcome_.survivors : outcome_.untried).push_back(std::move(members_[i]));
  }
}

void Group::end(std::size_t index, BatchEnding ending) {
  outcome_.ended.emplace_back(std::move(members_[index]), std::move(ending));
}

}  // namespace flextx::tm
