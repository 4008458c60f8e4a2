#pragma once

#include <atomic>
#include <set>
#include <string>

#include "base/threads.hpp"
#include "tm/engine/features.hpp"

namespace flextx::tm {

// Recovery in the background. It looks at the log a few times a second, which is cheap. It scans
// the resources at once when there is new work, and then ever more rarely, because a branch can appear after
// a scan.
//
// Many processes may share a table log, so an idle one spares it. The log's heartbeat does the looking, and
// the rare scans lead to a pass only if they show a reason for one.
class RecoveryThread {
 public:
  RecoveryThread(Coordinator& coordinator, Features& features, const Settings& settings)
      : coordinator_(coordinator),
        features_(features),
        time_between_looks_(settings.time_between_looks),
        spares_table_log_(settings.spares_table_log),
        thread_(coordinator.report) {}

  // Recovers on the calling thread first. Throws std::runtime_error if another log has unfinished work.
  void start();
  void wake();
  void stop() { thread_.stop(); }

 private:
  void tick();
  std::vector<std::shared_ptr<Execution>> adopt_plans(RecoveryReport& report);
  std::set<std::string> orphans();
  void schedule_tick(base::Instant when);
  std::optional<std::set<Uuid>> seen_alive();
  bool has_new_work();
  bool can_skip_pass();
  void schedule_pass();
  void take_in(const RecoveryReport& report);
  void announce(const RecoveryReport& report);

  Coordinator& coordinator_;
  Features& features_;
  const base::Duration time_between_looks_;
  const bool spares_table_log_;
  std::atomic<bool> has_started_ = false;  // until then the passes are another thread's
  std::atomic<bool> woken_ = false;

  // For the worker's thread.
  bool sees_log_ = true;
  base::Duration interval_{};
  base::Instant next_look_for_orphans_{};
  base::Instant next_adoption_{};
  std::vector<RecoveryReport::Item> left_by_adoption_;
  base::Instant next_pass_{};
  base::Instant may_skip_until_{};
  std::optional<base::TimerThread::Ticket> next_tick_;
  std::set<TransactionId> known_work_;
  std::set<std::string> known_orphans_;
  std::set<std::string> announced_;

  base::TimerThread thread_;
};

}  // namespace flextx::tm
