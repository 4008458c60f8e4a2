#include "tm/runtime/ledger.hpp"

namespace flextx::tm {

void Ledger::attend(std::uint64_t sequence) {
  const std::lock_guard lock(mutex_);
  ++entries_[sequence].attendants;
}

void Ledger::leave(std::uint64_t sequence) {
  const std::lock_guard lock(mutex_);
  Entry& entry = entries_.at(sequence);
  --entry.attendants;
  if (entry.is_spent()) entries_.erase(sequence);
}

void Ledger::decide(Decision decision) {
  const std::lock_guard lock(mutex_);
  Entry& entry = entries_.at(decision.sequence);
  entry.decision = std::move(decision);
}

void Ledger::shelter(std::uint64_t sequence, base::Instant until) {
  const std::lock_guard lock(mutex_);
  entries_.at(sequence).sheltered_until = until;
}

bool Ledger::finish(std::uint64_t sequence, const std::string& resource) {
  const std::lock_guard lock(mutex_);
  const auto found = entries_.find(sequence);
  if (found == entries_.end()) return false;
  auto& participants = found->second.decision.participants;
  const auto erased = std::erase_if(participants, [&](const auto& one) { return one.resource == resource; });
  const bool was_last = erased > 0 && participants.empty();
  if (found->second.is_spent()) entries_.erase(found);
  return was_last;
}

std::vector<Decision> Ledger::unattended(base::Instant now) const {
  const std::lock_guard lock(mutex_);
  std::vector<Decision> decisions;
  for (const auto& [sequence, entry] : entries_) {
    if (entry.attendants == 0 && entry.sheltered_until <= now) decisions.push_back(entry.decision);
  }
  return decisions;
}

bool Ledger::is_over(std::uint64_t sequence) const {
  const std::lock_guard lock(mutex_);
  return !entries_.contains(sequence);
}

}  // namespace flextx::tm
