#pragma once

#include <functional>
#include <map>
#include <mutex>
#include <set>

#include "base/clock.hpp"
#include "tm/log/log_database.hpp"

namespace flextx::tm {

// This process's sign of life in a table log: a connection that holds its incarnation's lock. If the
// connection is lost, the incarnation goes on with another, unless it has been fenced meanwhile. Then a new
// incarnation begins. Thread-safe.
class LivenessLock {
 public:
  // `check_log` is called before and after a new incarnation enrols, and throws to keep it from beginning.
  // `origin` is the body of the row that says whose an incarnation is, or empty for no such row.
  LivenessLock(LogDatabase& database, base::Clock& clock, std::function<Uuid()> new_uuid,
               std::function<void()> check_log, std::string origin = "");

  Uuid incarnation() const;
  // Whether that is the present incarnation. It begins, or takes its lock again, if it has to; so usually
  // there is no I/O. Throws std::runtime_error if the database does not say.
  bool assure(const Uuid& incarnation);
  // The same, but false is thrown as well.
  void require(const Uuid& incarnation);
  // Asks the database. Throws std::runtime_error.
  bool is_fenced(const Uuid& incarnation);
  // Keeps the connection from falling silent, by a census of the incarnations and the journals. Empty if that
  // has failed, or the lock had been lost. Never throws.
  std::optional<xa::LogTables::Census> keep_alive();
  // Whether the lock seems to be held, and nobody has relied on it since keep_alive(). Does no I/O.
  bool is_idle();
  // Fences the incarnation. False if it has never begun. Throws std::runtime_error.
  bool resign();

 private:
  xa::LogTables& tables() const { return connection_->database().log_tables(); }
  bool is_enrolled(const xa::LogTables::Census& census) const;
  void renew();
  bool resume();
  void begin();
  void take_new_id();

  LogDatabase& database_;
  const std::function<Uuid()> new_uuid_;
  const std::function<void()> check_log_;
  const std::string origin_;

  mutable std::mutex incarnation_mutex_;
  Uuid incarnation_;

  std::atomic<std::uint64_t> failures_ = 0;
  base::IoMutex io_mutex_;  // for the rest
  const std::shared_ptr<RmConnection> connection_;
  bool is_wanted_ = false;
  bool has_begun_ = false;
  bool was_relied_on_ = false;
  std::string last_failure_;
};

// Which incarnations of a table log have ended. Thread-safe. Methods throw std::runtime_error.
class FailureDetector {
 public:
  struct Count {
    std::set<Uuid> alive;
    std::vector<Uuid> dead;
    bool has_suspects = false;  // which count as alive until their grace is over
  };

  // When the database restarts, every incarnation loses its lock. They get `grace` to take it again, except
  // from a process that has only just started, and may be there to replace one.
  FailureDetector(LogDatabase& database, base::Clock& clock, base::Duration grace)
      : database_(database), clock_(clock), grace_(grace) {}

  Count take(const Uuid& own_incarnation);
  // The same from rows that have just been read.
  Count take(const Uuid& own_incarnation, std::span<const xa::LogTables::Incarnation> rows);
  // Durable on return. False if the incarnation has its lock after all.
  bool fence(const Uuid& incarnation);

 private:
  LogDatabase& database_;
  base::Clock& clock_;
  const base::Duration grace_;

  std::mutex mutex_;
  bool is_first_look_ = true;
  std::map<Uuid, base::Instant> dead_from_;
  std::set<Uuid> fenced_;
};

// Keeps the liveness lock alive, with a statement that also shows who has died. So every process watches for
// the dead at no further cost, and none depends on another to do it.
class Heartbeat {
 public:
  // Between the censuses of an idle process. With the grace, it leaves a quarter of a second in which to free
  // a dead process's locks within two.
  static constexpr base::Duration idle_interval{700};

  Heartbeat(LivenessLock& lock, FailureDetector& failure_detector, base::Clock& clock)
      : lock_(lock), failure_detector_(failure_detector), clock_(clock) {}

  // See Liveness::keep_alive(). One call at a time.
  bool beat();
  // See Liveness::seen_alive(). Thread-safe.
  std::optional<std::set<Uuid>> seen_alive();

 private:
  LivenessLock& lock_;
  FailureDetector& failure_detector_;
  base::Clock& clock_;

  // For beat().
  base::Instant next_census_{};
  bool was_cut_off_ = false;
  std::set<std::string> abandoned_;  // by abandoned_in()

  std::mutex mutex_;
  std::set<Uuid> alive_;
  base::Instant fresh_until_{};
};

}  // namespace flextx::tm
