#include "tests/simulation/world/tables.hpp"

#include <algorithm>

#include "tests/simulation/world/server.hpp"

namespace flextx::test {
namespace {

bool is_in_the_way(const ServerBranch* other, const ServerBranch& branch) {
  return other != nullptr && other != &branch && !other->is_over();
}

}  // namespace

Tables::Body Tables::read(const ServerBranch* branch, const std::string& key) const {
  const auto own = branch != nullptr ? pending_.find(branch->number) : pending_.end();
  if (own != pending_.end() && own->second.writes.contains(key)) return own->second.writes.at(key);
  return rows_.contains(key) ? Body(rows_.at(key)) : std::nullopt;
}

bool Tables::lock(const ServerBranch& branch, const std::string& key) {
  const auto [first, last] = shares_.equal_range(key);
  if (std::any_of(first, last, [&](const auto& share) { return is_in_the_way(share.second, branch); }))
    return false;
  if (is_in_the_way(locks_[key], branch)) return false;
  locks_[key] = &branch;
  return true;
}

bool Tables::share(const ServerBranch& branch, const std::string& key) {
  if (is_in_the_way(locks_[key], branch)) return false;
  shares_.emplace(key, &branch);
  return true;
}

bool Tables::is_locked(const std::string& key) const {
  const auto found = locks_.find(key);
  return found != locks_.end() && found->second != nullptr && !found->second->is_over();
}

void Tables::write(const ServerBranch& branch, const std::string& key, Body body) {
  pending_[branch.number].writes[key] = std::move(body);
}

bool Tables::has_writes(const ServerBranch& branch) const { return pending_.contains(branch.number); }

void Tables::defer(const ServerBranch& branch, const std::string& incarnation,
                   std::span<const Record> records) {
  Pending& pending = pending_[branch.number];
  pending.incarnation = incarnation;
  pending.deferred.assign(records.begin(), records.end());
}

bool Tables::commit(const ServerBranch& branch) {
  auto entry = pending_.extract(branch.number);
  if (!entry) return true;
  auto& [writes, incarnation, deferred] = entry.mapped();
  for (const auto& [key, body] : deferred) {
    const bool is_taken = writes.contains(key) ? writes.at(key).has_value() : rows_.contains(key);
    if (holder(incarnation) == nullptr || !lock(branch, key) || is_taken) return false;
    writes[key] = body;
  }
  for (auto& [key, body] : writes) body ? void(rows_[key] = std::move(*body)) : void(rows_.erase(key));
  return true;
}

const Session* Tables::holder(const std::string& incarnation) const {
  const auto found = holders_.find(incarnation);
  return found != holders_.end() && found->second != nullptr && found->second->server_open ? found->second
                                                                                           : nullptr;
}

std::vector<const Session*> Tables::holders() const {
  std::vector<const Session*> all;
  for (const auto& [incarnation, session] : holders_) {
    if (holder(incarnation) != nullptr) all.push_back(session);
  }
  return all;
}

}  // namespace flextx::test
