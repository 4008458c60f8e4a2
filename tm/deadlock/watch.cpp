#include "tm/deadlock/watch.hpp"

#include <algorithm>

#include "tm/log/archive.hpp"

namespace flextx::tm::deadlock {
namespace {

constexpr std::string_view note_kind = "waits";
constexpr base::Duration suspicious_age(200);
// A server may refresh its list of transactions only after 100 ms without a reader, so all processes look at
// the same multiples of this on the clock. One more look fits in halfway.
constexpr base::Duration time_between_regular_looks(250);
// A posting is renewed at each look. One that is not may name sessions that serve other transactions by now.
constexpr int looks_until_stale = 3;
constexpr int looks_until_erased = 20;

using Owners = decltype(WaitsSnapshot::owners);

// A retry is posted under the id of its first attempt. So a process that knows nothing of seniority, as one
// of release 1.0, ranks it as this one does, and the two never each wait for the other's rollback.
std::string encode(std::uint64_t serial, const WaitsSnapshot& snapshot) {
  codec::Writer out;
  out(serial, snapshot.owners.size());
  for (const auto& [session, id] : snapshot.owners)
    out(session.resource, session.number, id.incarnation, snapshot.birth_of(id));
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

bool Watch::Entry::is_among(const std::set<Session>& some) const {
  return std::ranges::any_of(sessions, [&](const Session& session) { return some.contains(session); });
}

bool Watch::await_turn(Turns::Request request) {
  if (!turns_.has_lines()) return false;
  std::unique_lock lock(mutex_);
  // Whoever has the turn may be waiting for the locks that this thread has already.
  const auto is_this_threads = [&](const auto& entry) { return entry.second.thread == request.thread; };
  if (entries_.contains(request.id) || std::ranges::any_of(entries_, is_this_threads)) request.patience = {};
  lock.unlock();
  return turns_.take(request);
}

bool Watch::add(const TransactionId& id, std::span<const std::shared_ptr<RmConnection>> connections,
                AbortVictim abort_victim, const Resource* awaited_pool) {
  std::vector<Session> sessions;
  PoolUse pools{{}, awaited_pool != nullptr ? awaited_pool->name() : ""};
  std::size_t seen = 0;
  for (const auto& connection : connections) {
    xa::LockWaits* const server = connection->capabilities().lock_waits;
    const std::uint64_t session = server != nullptr ? server->session() : 0;
    if (session != 0) sessions.push_back({connection->name(), session});
    if (connection->is_from_bounded_pool()) pools.held.push_back(connection->name());
    if (session != 0 || connection->is_from_bounded_pool()) ++seen;
  }
  if (seen == 0) return false;
  const bool can_close_cycle = seen > 1 || awaited_pool != nullptr;

  News news;
  std::unique_lock lock(mutex_);
  const auto at = entries_.try_emplace(id, with_.clock.now()).first;
  Entry& entry = at->second;
  entry.thread = this_thread();
  entry.sessions = std::move(sessions);
  entry.abort_victim = std::move(abort_victim);
  entry.pools = std::move(pools);
  entry.can_close_cycle = can_close_cycle;
  stop_repetition(at, news);
  const bool starts_looking = can_close_cycle && !std::exchange(is_looking_, true);
  lock.unlock();
  for (const base::Diagnostic& one : news) with_.report(one);
  try {
    if (starts_looking) with_.start_looking();
  } catch (const std::system_error&) {
    lock.lock();
    is_looking_ = false;  // no thread is to be had, so the next transaction asks again
  }
  return true;
}

void Watch::remove(const TransactionId& id) {
  std::unique_lock lock(mutex_);
  const Entries::node_type entry = entries_.extract(id);
  lock.unlock();
  const bool was_bystander = !entry || !entry.mapped().can_close_cycle;
  turns_.leave(id, was_bystander ? Turns::Ending::bystander : Turns::Ending::survivor);
}

bool Watch::look() {
  const base::Instant seen = with_.clock.now();
  WaitsSnapshot snapshot = take_snapshot();
  snapshot.owners.empty() ? withdraw() : exchange(snapshot);
  // Turns harm nobody, so they need no second look. Another process may end the deadlock before that.
  const std::vector<Deadlock> suspected = find_deadlocks(snapshot);
  const std::vector<Deadlock> certain = find_deadlocks(confirmed(last_, snapshot));
  last_ = std::move(snapshot);

  News news;
  std::unique_lock lock(mutex_);
  for (const Deadlock& deadlock : suspected) line_up(deadlock, seen);
  for (const Deadlock& deadlock : certain) resolve(deadlock, seen, news);
  // After a victim, the next in its queue may close the cycle again at once.
  is_hurried_ = certain.empty() ? !suspected.empty() : !news.empty();
  const auto can_close_cycle = [](const auto& entry) { return entry.second.can_close_cycle; };
  const bool goes_on = is_looking_ = std::ranges::any_of(entries_, can_close_cycle) || !posted_as_.empty();
  lock.unlock();
  for (const base::Diagnostic& one : news) with_.report(one);
  return goes_on;
}

base::Duration Watch::time_to_next_look() const {
  const base::Duration interval = time_between_regular_looks / (is_hurried_ ? 2 : 1);
  return interval - (with_.clock.moment().time_since_epoch() % interval);
}

void Watch::line_up(const Deadlock& deadlock, base::Instant seen) {
  Turns::Conflict conflict;
  std::set<std::string> first_resources;
  for (auto& [id, entry] : entries_) {
    if (deadlock.members.contains(id)) {
      for (const Session& session : entry.sessions) conflict.resources.insert(session.resource);
      if (!entry.sessions.empty()) first_resources.insert(entry.sessions.front().resource);
    } else if (entry.since <= seen && entry.is_among(deadlock.queue)) {
      entry.has_queued = true;
    } else {
      continue;
    }
    conflict.parties.emplace(id, entry.thread);
  }
  conflict.is_due_to_order = first_resources.size() == deadlock.members.size();
  if (!conflict.resources.empty()) turns_.line_up(conflict);
}

void Watch::resolve(const Deadlock& deadlock, base::Instant seen, News& news) {
  const auto victim = entries_.find(deadlock.victim);
  if (victim == entries_.end()) return;
  const bool is_repetition = victim->second.has_queued;
  const bool is_own = std::ranges::all_of(deadlock.members, [&](const TransactionId& member) {
    return member.incarnation == deadlock.victim.incarnation;
  });
  sacrifice(victim, deadlock.cycle, is_own ? Turns::Ending::victim : Turns::Ending::victim_of_another_process,
            news);
  if (!is_repetition) return;

  // The victim has come out of the queue only to repeat a deadlock, and those behind it would each cost two
  // more looks. A retry is spared, or it might never have its age to count.
  const auto predecessor = std::make_shared<const Deadlock>(deadlock);
  for (auto next = entries_.begin(); next != entries_.end();) {
    const auto at = next++;
    auto& [id, entry] = *at;
    if (entry.since > seen || !entry.is_among(deadlock.successors) || last_.birth_of(id) != id.sequence)
      continue;
    entry.predecessor = predecessor;
    stop_repetition(at, news);
  }
}

void Watch::stop_repetition(Entries::iterator entry, News& news) {
  const Deadlock* const earlier = entry->second.predecessor.get();
  const std::vector<Session>& sessions = entry->second.sessions;
  if (earlier == nullptr || std::ranges::count(sessions, earlier->awaited, &Session::resource) == 0) return;
  sacrifice(entry, to_text(entry->first) + " was next in line for the locks of a victim: " + earlier->cycle,
            Turns::Ending::victim, news);
}

void Watch::sacrifice(Entries::iterator entry, const std::string& cycle, Turns::Ending ending, News& news) {
  const Entries::node_type victim = entries_.extract(entry);
  // First, so that its retry finds its seniority.
  turns_.leave(victim.key(), ending);
  victim.mapped().abort_victim(cycle);
  ++with_.victims;
  news.push_back({base::Severity::info, "deadlock", "a deadlock was ended by a rollback: " + cycle,
                  to_text(victim.key())});
}

// With only those of this process's transactions that wait.
WaitsSnapshot Watch::take_snapshot() {
  WaitsSnapshot snapshot;
  std::set<std::string> used;
  std::map<TransactionId, PoolUse> pool_uses;
  snapshot.seniority = turns_.births();
  const base::Instant old = with_.clock.now() - suspicious_age;
  std::unique_lock lock(mutex_);
  for (const auto& [id, entry] : entries_) {
    // One that has a turn keeps others waiting, and its thread has met a deadlock before.
    if (!entry.can_close_cycle || (entry.since > old && !snapshot.seniority.contains(id))) continue;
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
  log.put_note(note_kind, posted_as_, encode(++postings_, snapshot));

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
