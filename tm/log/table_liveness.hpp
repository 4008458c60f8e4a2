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
  LivenessLock(LogDatabase& database, base::Clock& clock, std::function<Uuid()> new_uuid,
               std::function<void()> check_log);

  Uuid incarnation() const;
  // Whether that is the present incarnation. It begins, or takes its lock again, if it has to; so usually
  // there is no I/O. Throws std::runtime_error if the database does not say.
  bool assure(const Uuid& incarnation);
  // The same, but false is thrown as well.
  void require(const Uuid& incarnation);
  // Asks the database. Throws std::runtime_error.
  bool is_fenced(const Uuid& incarnation);
  // Keeps the connection from falling silent. Never throws.
  void keep_alive();
  // Fences the incarnation. False if it has never begun. Throws std::runtime_error.
  bool resign();

 private:
  xa::LogTables& tables() const { return connection_->database().log_tables(); }
  bool is_enrolled();
  void renew();
  bool resume();
  void begin();
  void take_new_id();

  LogDatabase& database_;
  const std::function<Uuid()> new_uuid_;
  const std::function<void()> check_log_;

  mutable std::mutex incarnation_mutex_;
  Uuid incarnation_;

  std::atomic<std::uint64_t> failures_ = 0;
  base::IoMutex io_mutex_;  // for the rest
  const std::shared_ptr<RmConnection> connection_;
  bool is_wanted_ = false;
  bool has_begun_ = false;
  std::string last_failure_;
};

// Which incarnations of a table log have ended. Thread-safe. Methods throw std::runtime_error.
class FailureDetector {
 public:
  struct Count {
    std::set<Uuid> alive;
    std::vector<Uuid> dead;
  };

  // When the database restarts, every incarnation loses its lock. They get `grace` to take it again, except
  // from a process that has only just started, and may be there to replace one.
  FailureDetector(LogDatabase& database, base::Clock& clock, base::Duration grace)
      : database_(database), clock_(clock), grace_(grace) {}

  Count take(const Uuid& own_incarnation);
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

}  // namespace flextx::tm
