#include "tm/deadlock/watch.hpp"

#include <algorithm>

#include "tm/log/archive.hpp"

namespace flextx::tm::deadlock {
namespace {

constexpr std::string_view note_kind = "waits";
constexpr base::Duration suspicious_age(200);
// A posting is renewed at each look. One that is not may name sessions that serve other transactions by now.
constexpr int looks_until_stale = 3;
constexpr int looks_until_erased = 20;

using Owners = decltype(WaitsSnapshot::owners);

std::string encode(std::uint64_t serial, const Owners& owners) {
  codec::Writer out;
  out(serial, owners.size());
  for (const auto& [session, id] : owners) out(session.resource, session.number, id.incarnation, id.sequence);
  return out.take();
}

void decode(std::string_view bytes, Owners& owners) {
  codec::Reader in(bytes);
  std::uint64_t serial = 0;
  std::size_t count = 0;
  for (in(serial, count); count > 0; --count) {
    Session session;
    TransactionId id;
    in(session.resource, session.number, id.incarnation, id.sequence);
    owners.emplace(std::move(session), id);
  }
}

std::set<TransactionId> waiters_in(const WaitsSnapshot& snapshot) {
  std::set<Session> waiters;
  for (const Wait& wait : snapshot.waits) waiters.insert(wait.waiter);
  std::set<TransactionId> waiting;
  for (const auto& [session, id] : snapshot.owners) {
    if (waiters.contains(session)) waiting.insert(id);
  }
  return waiting;
}

// Every transaction in a cycle waits.
void keep_only_waiters(WaitsSnapshot& snapshot) {
  const std::set<TransactionId> waiting = waiters_in(snapshot);
  std::erase_if(snapshot.owners, [&](const auto& owner) { return !waiting.contains(owner.second); });
}

}  // namespace

bool Watch::add(const TransactionId& id, std::span<const std::shared_ptr<RmConnection>> connections,
                AbortVictim abort_victim, const Resource* awaited_pool) {
  const auto session_of = [](const auto& connection) {
    xa::LockWaits* const server = connection->capabilities().lock_waits;
    return server != nullptr ? server->session() : 0;
  };
  const auto can_be_seen = [&](const auto& connection) {
    return session_of(connection) != 0 || connection->is_from_bounded_pool();
  };
  if (std::ranges::count_if(connections, can_be_seen) < (awaited_pool != nullptr ? 1 : 2)) return false;

  Entry entry{with_.clock.now(), {}, std::move(abort_victim)};
  entry.sessions.reserve(connections.size());
  for (const auto& connection : connections) {
    if (const std::uint64_t session = session_of(connection))
      entry.sessions.push_back({connection->name(), session});
    if (connection->is_from_bounded_pool()) entry.pools.held.push_back(connection->name());
  }
  if (awaited_pool != nullptr) entry.pools.awaited = awaited_pool->name();

  std::unique_lock lock(mutex_);
  entries_.insert_or_assign(id, std::move(entry));
  if (std::exchange(is_looking_, true)) return true;
  lock.unlock();
  try {
    with_.start_looking();
  } catch (const std::system_error&) {
    lock.lock();
    is_looking_ = false;  // no thread is to be had, so the next transaction asks again
  }
  return true;
}

void Watch::remove(const TransactionId& id) {
  const std::lock_guard lock(mutex_);
  entries_.erase(id);
}

bool Watch::look() {
  WaitsSnapshot snapshot = take_snapshot();
  snapshot.owners.empty() ? withdraw() : exchange(snapshot);
  const auto victims = choose_victims(confirmed(last_, snapshot));
  last_ = std::move(snapshot);

  std::vector<base::Diagnostic> news;
  std::unique_lock lock(mutex_);
  for (const auto& [id, cycle] : victims) {
    const auto own = entries_.extract(id);
    if (!own) continue;
    own.mapped().abort_victim(cycle);
    ++with_.victims;
    news.push_back(
        {base::Severity::info, "deadlock", "a deadlock was ended by a rollback: " + cycle, to_text(id)});
  }
  const bool goes_on = is_looking_ = !entries_.empty() || !posted_as_.empty();
  lock.unlock();
  for (const base::Diagnostic& one : news) with_.report(one);
  return goes_on;
}

// With only those of this process's transactions that wait.
WaitsSnapshot Watch::take_snapshot() {
  WaitsSnapshot snapshot;
  std::set<std::string> used;
  std::map<TransactionId, PoolUse> pool_uses;
  const base::Instant old = with_.clock.now() - suspicious_age;
  std::unique_lock lock(mutex_);
  for (const auto& [id, entry] : entries_) {
    if (entry.since > old) continue;
    pool_uses.emplace(id, entry.pools);
    for (const Session& session : entry.sessions) {
      snapshot.owners.emplace(session, id);
      used.insert(session.resource);
    }
  }
  lock.unlock();
  for (const std::string& resource : used) add_waits(snapshot, resource);
  add_pool_waits(snapshot, pool_uses);
  keep_only_waiters(snapshot);

  for (const Resource& resource : with_.resources.all()) {
    if (!snapshot.owners.empty() && resource.traits().has_server && !used.contains(resource.name()))
      add_waits(snapshot, resource.name());
  }
  return snapshot;
}

void Watch::add_waits(WaitsSnapshot& snapshot, const std::string& resource) try {
  const std::shared_ptr<RmConnection> connection =
      with_.resources.find(resource)->borrow(Resource::Pool::coordinator);
  xa::LockWaits* const server = connection->capabilities().lock_waits;
  if (server == nullptr) return;
  with_.resources.within_server_wait(*connection, [&] {
    for (auto& [waiter, holder, identity] : server->lock_waits())
      snapshot.waits.insert({{resource, waiter}, holder, std::move(identity)});
  });
} catch (const std::runtime_error&) {  // Ignored: there, the lock timeout has to do. The doctor tells why.
}

// A pool stands in the graph like a server, with a session for each transaction. Any one of its borrowers
// could end a wait for it, so the wait counts only while all of them are waiting too.
void Watch::add_pool_waits(WaitsSnapshot& snapshot, const std::map<TransactionId, PoolUse>& uses) {
  const std::set<TransactionId> waiting = waiters_in(snapshot);
  std::map<std::string, std::vector<TransactionId>> blocked_borrowers;
  for (const auto& [id, use] : uses) {
    if (!waiting.contains(id) && use.awaited.empty()) continue;
    for (const std::string& pool : use.held) blocked_borrowers[pool].push_back(id);
  }
  for (const auto& [id, use] : uses) {
    const auto blocked = blocked_borrowers.find(use.awaited);
    if (blocked == blocked_borrowers.end()) continue;
    const ConnectionPool& pool = with_.resources.find(use.awaited)->pool(Resource::Pool::application);
    if (blocked->second.size() < pool.figures().in_use) continue;
    const Session waiter{"the pool of " + use.awaited, id.sequence};
    snapshot.owners.emplace(waiter, id);
    for (const TransactionId& borrower : blocked->second) {
      snapshot.owners.emplace(Session{waiter.resource, borrower.sequence}, borrower);
      snapshot.waits.insert({waiter, borrower.sequence, ""});
    }
  }
}

void Watch::exchange(WaitsSnapshot& snapshot) try {
  DecisionLog& log = with_.log;
  // A transaction that waits may well hold the only write lock of the log's database.
  const Resource* const host = with_.resources.find(log.host());
  if ((host != nullptr && host->traits().single_writer) || log.other_incarnations().empty()) return;
  if (posted_as_.empty()) posted_as_ = to_text(log.incarnation());
  log.put_note(note_kind, posted_as_, encode(++postings_, snapshot.owners));

  auto earlier = std::exchange(others_, {});
  for (auto& [name, bytes] : log.notes(note_kind, "")) {
    if (name == posted_as_) continue;
    const int looks = earlier[name].bytes == bytes ? earlier[name].looks_unchanged + 1 : 0;
    if (looks < looks_until_stale) decode(bytes, snapshot.owners);
    if (looks >= looks_until_erased) log.erase_note(note_kind, name);
    others_[name] = {std::move(bytes), looks};
  }
} catch (const std::runtime_error&) {  // Ignored: deadlocks within this process are still found.
}

void Watch::withdraw() try {
  if (!posted_as_.empty()) with_.log.erase_note(note_kind, posted_as_);
  posted_as_.clear();
} catch (const std::runtime_error&) {  // Ignored: the next look tries again.
}

void Watch::withdraw(const Uuid& incarnation) {
  if (!with_.log.notes(note_kind, to_text(incarnation)).empty())
    with_.log.erase_note(note_kind, to_text(incarnation));
}

}  // namespace flextx::tm::deadlock
