#pragma once

#include <atomic>
#include <list>
#include <map>
#include <optional>
#include <set>
#include <string>

#include "base/clock.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm::deadlock {

// Unlike a std::thread::id, it does not pass to a new thread when its own has ended.
using ThreadNumber = std::uint64_t;
ThreadNumber this_thread();

// Keeps a deadlock from coming back. The threads that it has held up form a line for some seconds, in which
// their transactions take turns. No other thread ever waits here. Thread-safe.
//
// A line is made of threads, and not of calls to transact(), because a program may retry by hand, and because
// the transactions that follow a retry are likely to want the same rows. Nothing depends on it but speed, so
// whoever has waited long enough goes ahead.
class Turns {
 public:
  static constexpr base::Duration longest_wait{3000};
  // After this long a transaction keeps nobody waiting. It may be waiting for one of them.
  static constexpr base::Duration longest_turn{1000};
  // Processes cannot pass turns to each other, so a line that has lost to another process stops for this
  // long.
  static constexpr base::Duration time_to_give_way{1000};
  // A line lasts a second for each of its threads, since that is how the cost of a relapse grows.
  static constexpr std::chrono::seconds shortest_life{2};
  static constexpr std::chrono::seconds longest_life{10};

  struct Conflict {
    std::map<TransactionId, ThreadNumber> parties;  // in the cycle, or queued behind it
    std::set<std::string> resources;
    // Each in the cycle began in another resource. Then those who begin in the same one share a turn.
    bool is_due_to_order = false;
  };

  struct Request {
    TransactionId id;
    std::string_view resource;
    base::Duration patience;
    const std::atomic<bool>* is_cancelled = nullptr;
    ThreadNumber thread = this_thread();
  };

  enum class Ending {
    bystander,  // it has kept to one server, so its thread does not join the line
    survivor,
    victim,  // the next transaction of its thread inherits its age
    victim_of_another_process,
  };

  explicit Turns(base::Clock& clock) : clock_(clock) {}

  bool has_lines() const { return has_lines_; }
  // The parties are at work already, so they all have the turn until they leave.
  void line_up(const Conflict& conflict);
  // False if it needs no turn. Otherwise it has one, or has run out of patience, and must leave().
  bool take(const Request& request);
  // When it will ask for no more locks.
  void leave(const TransactionId& id, Ending ending);
  // For each that has asked for a turn, the sequence number of its first attempt.
  std::map<TransactionId, std::uint64_t> births() const;

 private:
  using LineId = std::uint64_t;

  struct Line {
    std::set<std::string, std::less<>> resources;
    bool shares_turns = true;
    base::Instant ends{};
    base::Instant gives_way_until{};
  };

  struct Member {
    LineId line = 0;
    std::optional<std::uint64_t> birth;  // of its last transaction, if that was a victim
  };

  struct Place {
    TransactionId id;
    ThreadNumber thread;
    LineId line;
    std::uint64_t birth;
    std::string first_resource;              // empty for one that has not asked for its turn
    std::optional<base::Instant> turn_ends;  // none while it waits
    std::condition_variable served;
  };

  using Places = std::list<Place>;

  Places::iterator place_of(const TransactionId& id);
  void merge(LineId from, LineId into);
  void dissolve_ended();
  bool may_go(const Place& waiter, base::Instant now) const;
  void serve(LineId line);

  base::Clock& clock_;
  std::atomic<bool> has_lines_ = false;
  mutable std::mutex mutex_;
  LineId last_line_ = 0;
  std::map<LineId, Line> lines_;
  std::map<ThreadNumber, Member> members_;
  Places places_;  // in the order of their coming
};

}  // namespace flextx::tm::deadlock
