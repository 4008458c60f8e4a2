#include "tm/runtime/transaction_table.hpp"

namespace flextx::tm {

void TransactionTable::pin(const TransactionId& id) {
  const std::lock_guard lock(mutex_);
  ++entries_[id].pins;
}

void TransactionTable::unpin(const TransactionId& id) {
  const std::lock_guard lock(mutex_);
  Entry& entry = entries_.at(id);
  --entry.pins;
  if (entry.is_spent()) entries_.erase(id);
}

void TransactionTable::set_rollback_only(const TransactionId& id) {
  const std::lock_guard lock(mutex_);
  if (const auto found = entries_.find(id); found != entries_.end()) found->second.is_rollback_only = true;
}

void TransactionTable::remember_commit(const TransactionId& id, CommitRecord record) {
  const std::lock_guard lock(mutex_);
  Entry& entry = entries_.at(id);
  for (const CommitRecord::Participant& participant : record.participants) {
    if (!participant.script.empty()) entry.logical_resources.push_back(participant.resource);
  }
  entry.record = std::move(record);
}

void TransactionTable::pin_until(const TransactionId& id, base::Instant until) {
  const std::lock_guard lock(mutex_);
  entries_.at(id).pinned_until = until;
}

std::optional<std::vector<std::string>> TransactionTable::finish(const TransactionId& id,
                                                                 const std::string& resource) {
  const std::lock_guard lock(mutex_);
  const auto found = entries_.find(id);
  if (found == entries_.end()) return std::nullopt;
  auto& participants = found->second.record.participants;
  const auto erased = std::erase_if(participants, [&](const auto& one) { return one.resource == resource; });
  std::optional<std::vector<std::string>> logical_resources;
  if (erased > 0 && participants.empty()) logical_resources = std::move(found->second.logical_resources);
  if (found->second.is_spent()) entries_.erase(found);
  return logical_resources;
}

void TransactionTable::mark_unsettled(const TransactionId& id, CommitRecord record) {
  const std::lock_guard lock(mutex_);
  unsettled_.emplace(id, std::move(record));
}

TransactionTable::CommitRecords TransactionTable::take_unsettled() {
  const std::lock_guard lock(mutex_);
  return std::exchange(unsettled_, {});
}

TransactionTable::CommitRecords TransactionTable::unpinned(base::Instant now) const {
  const std::lock_guard lock(mutex_);
  CommitRecords decisions;
  for (const auto& [id, entry] : entries_) {
    if (entry.pins == 0 && entry.pinned_until <= now) decisions.emplace(id, entry.record);
  }
  return decisions;
}

bool TransactionTable::is_over(const TransactionId& id) const {
  const std::lock_guard lock(mutex_);
  return !entries_.contains(id);
}

std::optional<TransactionTable::Status> TransactionTable::look_up(const TransactionId& id) const {
  const std::lock_guard lock(mutex_);
  const auto found = entries_.find(id);
  if (found == entries_.end()) return std::nullopt;
  return Status{found->second.pins > 0 && !found->second.is_rollback_only, found->second.record};
}

}  // namespace flextx::tm
