#include "tm/remote/subordinates.hpp"

#include <algorithm>

#include "tm/recovery/status_oracle.hpp"

namespace flextx::tm::remote {
namespace {

using namespace std::chrono_literals;
using Stage = Transaction::Stage;

constexpr base::Duration time_for_a_decision = 100ms;
constexpr base::Duration time_for_recovery = 1min;

Transaction::Result end(Transaction& transaction, Decision decision) {
  return transaction.stage() == Stage::prepared ? transaction.conclude(decision) : transaction.rollback();
}

}  // namespace

// ----- Taking turns

Subordinates::Lease Subordinates::begin(const Superior& superior, base::Duration timeout,
                                        std::vector<std::uint64_t> lineage) {
  // If this process died, recovery would end its helpers before the superior had decided.
  if (coordinator_.is_serializable) {
    throw std::runtime_error(coordinator_.name +
                             " has isolation = \"serializable\", which a part of another's "
                             "transaction cannot keep; use a configuration without it for such work");
  }
  auto transaction = std::make_unique<Transaction>(coordinator_, timeout);
  transaction->subordinate(superior, std::move(lineage));
  const std::lock_guard lock(mutex_);
  if (entries_.contains(superior)) return nullptr;
  if (entries_.size() >= most)
    throw std::runtime_error("10,000 transactions are waiting for their superiors already");
  return lend(entries_.emplace(superior, Entry{transaction->id(), std::move(transaction)}).first);
}

Subordinates::Lease Subordinates::take(const Superior& superior, std::optional<std::uint64_t> call) {
  const std::lock_guard lock(mutex_);
  const auto found = entries_.find(superior);
  if (found == entries_.end()) return nullptr;
  Entry& entry = found->second;
  if (entry.is_taken || !entry.transaction || entry.is_unwanted) return nullptr;
  if (call && (entry.has_prepared || *call != entry.calls + 1)) return nullptr;
  entry.calls = call.value_or(entry.calls);
  return lend(found);
}

std::optional<TransactionId> Subordinates::find(const Superior& superior) const {
  const std::lock_guard lock(mutex_);
  const auto found = entries_.find(superior);
  return found == entries_.end() ? std::nullopt : std::optional(found->second.id);
}

Subordinates::Lease Subordinates::lend(Entries::iterator entry) {
  entry->second.is_taken = true;
  return {entry->second.transaction.get(), [this, entry](Transaction*) { give_back(entry); }};
}

void Subordinates::give_back(Entries::iterator entry) {
  Entry& own = entry->second;
  std::unique_ptr<Transaction> ended;  // outlives the lock
  std::unique_lock lock(mutex_);
  own.has_prepared |= own.transaction->stage() == Stage::prepared;
  if (own.is_unwanted && own.transaction->stage() != Stage::ended) {
    lock.unlock();
    end(*own.transaction, Decision::abort);
    lock.lock();
  }
  own.is_taken = false;
  own.waits_since = coordinator_.clock.now();
  if (own.transaction->stage() != Stage::ended) return;
  ended = std::move(own.transaction);
  if (own.has_prepared && !coordinator_.transactions.is_over(own.id)) return;
  entries_.erase(entry);
}

// ----- The two phases

Answer Subordinates::vote(Transaction& transaction) {
  if (transaction.stage() == Stage::prepared) return {ReplyStatus::prepared};
  Transaction::Result result = transaction.prepare_as_subordinate();
  if (result.decision == Decision::abort)
    return {result.outcome == Outcome::committed ? ReplyStatus::mixed : to_reply_status(result.outcome),
            std::move(result.reason),
            {transaction.nesting().cause(0).sqlstate,
             result.outcome == Outcome::rolled_back && transaction.has_met_conflict()}};
  return {transaction.stage() == Stage::prepared ? ReplyStatus::prepared : ReplyStatus::read_only};
}

Answer Subordinates::conclude(const Superior& superior, const TransactionId& id, Decision decision) {
  if (auto answer = conclude_own(superior, id, decision)) return std::move(*answer);
  if (id.incarnation == coordinator_.log.incarnation()) return {to_reply_status(intended_outcome(decision))};
  return conclude_for_other_incarnation(superior, id, decision);
}

std::optional<Answer> Subordinates::conclude_own(const Superior& superior, const TransactionId& id,
                                                 Decision decision) {
  Answer underway{ReplyStatus::pending, "it has the verdict, and has yet to finish its own branches"};
  std::unique_lock lock(mutex_);
  const auto found = entries_.find(superior);
  if (found == entries_.end() || found->second.id != id) return std::nullopt;
  Entry& entry = found->second;
  if (!entry.transaction)
    return coordinator_.transactions.is_over(id) ? Answer{to_reply_status(intended_outcome(decision))}
                                                 : underway;
  if (decision == Decision::commit && (entry.is_taken || !entry.has_prepared)) return underway;
  if (entry.is_taken) {
    entry.is_unwanted = true;
    return Answer{ReplyStatus::rolled_back};
  }
  const Lease lease = lend(found);
  lock.unlock();
  Transaction::Result result = end(*lease, decision);
  // Until each branch is known to have committed, only the superior's commit record keeps the decision.
  return coordinator_.transactions.is_over(id)
             ? Answer{to_reply_status(result.outcome), std::move(result.reason)}
             : underway;
}

Answer Subordinates::conclude_for_other_incarnation(const Superior& superior, const TransactionId& id,
                                                    Decision decision) {
  DecisionLog& log = coordinator_.log;
  if (!log.has(id)) {
    if (const auto manual = StatusOracle(coordinator_).operator_decision_on(id))
      return {to_reply_status(intended_outcome(manual->decision())), "an operator has resolved its part"};
    if (log.used_this_copy(id.incarnation)) return {to_reply_status(intended_outcome(decision))};
    return {ReplyStatus::elsewhere, "its part was prepared with another copy of its log"};
  }
  if (std::ranges::count(log.dead_incarnations(), id.incarnation) == 0)
    return {ReplyStatus::elsewhere, "another of its processes has the transaction"};
  std::unique_lock lock(mutex_);
  const bool is_news = told_.try_emplace({superior, id}, decision, coordinator_.clock.now()).second;
  lock.unlock();
  if (is_news) coordinator_.background.wake_recovery();
  return {ReplyStatus::pending, "it has restarted, and has yet to finish its own branches"};
}

std::map<Superior, TransactionId> Subordinates::prepared_transactions() {
  std::map<Superior, TransactionId> found;
  for (const Uuid& incarnation : coordinator_.log.other_incarnations()) {
    for (const CommitRecord& record : coordinator_.log.read(incarnation)) {
      if (record.superior) found[*record.superior] = {incarnation, record.sequence};
    }
  }
  const std::lock_guard lock(mutex_);
  for (const auto& [superior, entry] : entries_) {
    if (entry.has_prepared) found[superior] = entry.id;
  }
  return found;
}

// ----- Asking

// Silence is never taken for an abort.
std::pair<Decision, std::string> Subordinates::decision_on(const Superior& superior, const TransactionId& id,
                                                           UnreachablePeers& unreachable) {
  if (const std::lock_guard lock(mutex_); told_.contains({superior, id}))
    return {told_.at({superior, id}).first, ""};
  if (superior.peer.empty())
    return {Decision::unknown, "the manager that drives the gateway has to finish it"};
  if (!unreachable.contains(superior.peer)) {
    try {
      const auto [place, branch] = read_superior(superior);
      const Answer answer =
          peers_.ask({Kind::inquire, "", superior.peer, place, branch, {coordinator_.log.id(), id}})();
      if (answer.status == ReplyStatus::committed) return {Decision::commit, ""};
      if (answer.status == ReplyStatus::rolled_back) return {Decision::abort, ""};
      return {Decision::unknown, superior.peer + ": " + answer.reason};
    } catch (const std::runtime_error& error) {
      unreachable[superior.peer] = superior.peer + ": " + error.what();
    }
  }
  return {Decision::unknown, unreachable.at(superior.peer)};
}

// Returns those that have waited too long.
std::vector<std::pair<Superior, TransactionId>> Subordinates::sweep() {
  const base::Instant now = coordinator_.clock.now();
  const std::lock_guard lock(mutex_);
  std::erase_if(told_, [&](const auto& told) { return told.second.second + time_for_recovery < now; });
  std::erase_if(entries_, [&](const auto& entry) {
    return !entry.second.transaction && coordinator_.transactions.is_over(entry.second.id);
  });
  std::vector<std::pair<Superior, TransactionId>> overdue;
  for (auto& [superior, entry] : entries_) {
    // The gateway's superior cannot be asked, and does not forget a branch.
    if (entry.is_taken || !entry.transaction || superior.peer.empty()) continue;
    entry.is_unwanted |= !entry.has_prepared && entry.transaction->is_cancelled();
    if (entry.is_unwanted || entry.waits_since + time_for_a_decision <= now)
      overdue.emplace_back(superior, entry.id);
  }
  return overdue;
}

void Subordinates::tend() {
  UnreachablePeers unreachable;
  for (const auto& [superior, id] : sweep()) {
    std::unique_lock lock(mutex_);
    const auto found = entries_.find(superior);
    if (found == entries_.end() || found->second.id != id) continue;
    const bool is_unwanted = found->second.is_unwanted;
    lock.unlock();
    const Decision decision = is_unwanted ? Decision::abort : decision_on(superior, id, unreachable).first;
    if (decision != Decision::unknown) conclude_own(superior, id, decision);
  }
}

void Subordinates::linger() {
  const auto any_waits = [this] {
    const std::lock_guard lock(mutex_);
    return std::ranges::any_of(entries_, [](const auto& entry) {
      return !entry.first.peer.empty() && entry.second.has_prepared && entry.second.transaction;
    });
  };
  const base::Instant deadline = coordinator_.clock.now() + coordinator_.delivery_wait;
  while (any_waits() && coordinator_.clock.now() < deadline) coordinator_.clock.sleep(10ms);
}

void Subordinates::stop() {
  std::unique_lock lock(mutex_);
  const Entries stopped = std::exchange(entries_, {});
  lock.unlock();
}

}  // namespace flextx::tm::remote
