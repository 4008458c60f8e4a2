#include "tm/deadlock/cycles.hpp"

#include <algorithm>
#include <deque>
#include <vector>

namespace flextx::tm::deadlock {
namespace {

class Graph {
 public:
  explicit Graph(const WaitsSnapshot& snapshot) {
    for (const Wait& wait : snapshot.waits) {
      const Session holder{wait.waiter.resource, wait.holder};
      holders_.emplace(wait.waiter, holder);
      waiters_.emplace(holder, wait.waiter);
    }
    for (const auto& [session, id] : snapshot.owners) {
      owners_.emplace(session, id);
      sessions_[id].push_back(session);
    }
  }

  std::vector<TransactionId> youngest_first(const WaitsSnapshot& snapshot) const {
    std::vector<TransactionId> all;
    all.reserve(sessions_.size());
    for (const auto& [id, sessions] : sessions_) all.push_back(id);
    std::ranges::stable_sort(all, std::greater(), [&](const auto& id) { return snapshot.birth_of(id); });
    return all;
  }

  // Empty if it is in none.
  std::string cycle_through(const TransactionId& id) const {
    for (const Session& start : sessions_.at(id)) {
      if (std::string cycle = search(id, start); !cycle.empty()) return cycle;
    }
    return "";
  }

  // For a transaction that is in a cycle.
  Deadlock around(const TransactionId& victim, std::string cycle) const {
    Deadlock found{victim, std::move(cycle)};
    std::vector<Session> held;
    for (const Session& session : sessions_.at(victim)) {
      if (holders_.contains(session)) {
        found.awaited = session.resource;
      } else {
        held.push_back(session);
      }
    }
    found.queue = behind(sessions_.at(victim), Reach::all_resources);
    found.successors = behind(std::move(held), Reach::same_resource);
    for (const auto& [id, sessions] : sessions_) {
      if (!found.queue.contains(sessions.front()) || cycle_through(id).empty()) continue;
      found.members.insert(id);
      for (const Session& session : sessions) {
        found.queue.erase(session);
        found.successors.erase(session);
      }
    }
    return found;
  }

  void remove(const TransactionId& id) {
    for (const Session& session : sessions_.at(id)) holders_.erase(session);
  }

 private:
  enum class Reach { same_resource, all_resources };

  // Those that wait for one of the sessions, or for another that does.
  std::set<Session> behind(std::vector<Session> sessions, Reach reach) const {
    std::set<Session> found;
    while (!sessions.empty()) {
      auto [edge, end] = waiters_.equal_range(sessions.back());
      for (sessions.pop_back(); edge != end; ++edge) {
        const Session& waiter = edge->second;
        for (Session& next : reach == Reach::all_resources ? with_siblings(waiter) : std::vector{waiter}) {
          if (found.insert(next).second) sessions.push_back(std::move(next));
        }
      }
    }
    return found;
  }

  std::string name(const Session& session) const {
    const auto owner = owners_.find(session);
    return owner != owners_.end() ? to_text(owner->second) : "connection " + std::to_string(session.number);
  }

  // A transaction lets go of nothing while any of its sessions waits.
  std::vector<Session> with_siblings(const Session& session) const {
    const auto owner = owners_.find(session);
    return owner != owners_.end() ? sessions_.at(owner->second) : std::vector{session};
  }

  std::string search(const TransactionId& id, const Session& start) const {
    std::set<Session> seen(sessions_.at(id).begin(), sessions_.at(id).end());
    for (std::deque<std::pair<Session, std::string>> queue{{start, to_text(id)}}; !queue.empty();
         queue.pop_front()) {
      const auto& [waiter, story] = queue.front();
      for (auto [edge, end] = holders_.equal_range(waiter); edge != end; ++edge) {
        const Session& holder = edge->second;
        const std::string longer = story + " waits in " + holder.resource + " for " + name(holder);
        if (holder != start && std::ranges::count(sessions_.at(id), holder) > 0) return longer;
        for (Session& next : with_siblings(holder)) {
          if (seen.insert(next).second) queue.emplace_back(std::move(next), longer + ", which");
        }
      }
    }
    return "";
  }

  std::multimap<Session, Session> holders_;  // by waiter
  std::multimap<Session, Session> waiters_;  // by holder
  std::map<Session, TransactionId> owners_;
  std::map<TransactionId, std::vector<Session>> sessions_;
};

template <class Set>
Set common(const Set& one, const Set& other) {
  Set both;
  std::set_intersection(one.begin(), one.end(), other.begin(), other.end(), std::inserter(both, both.end()));
  return both;
}

}  // namespace

WaitsSnapshot confirmed(const WaitsSnapshot& earlier, const WaitsSnapshot& later) {
  return {common(earlier.waits, later.waits), common(earlier.owners, later.owners), later.seniority};
}

std::vector<Deadlock> find_deadlocks(const WaitsSnapshot& snapshot) {
  Graph graph(snapshot);
  std::vector<Deadlock> deadlocks;
  for (const TransactionId& id : graph.youngest_first(snapshot)) {
    std::string cycle = graph.cycle_through(id);
    if (cycle.empty()) continue;
    deadlocks.push_back(graph.around(id, std::move(cycle)));
    graph.remove(id);
  }
  return deadlocks;
}

}  // namespace flextx::tm::deadlock
