#pragma once

#include "base/file_system.hpp"
#include "base/net/listener.hpp"
#include "base/threads.hpp"
#include "tm/engine/recovery_thread.hpp"
#include "tm/remote/http_network.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// Creates the log if it is missing. Throws std::runtime_error.
std::unique_ptr<DecisionLog> open_log(const Settings& settings,
                                      base::FileSystem& files = base::system_files());

// An incarnation of a manager in a real process: the coordinator with its log and its threads. Thread-safe.
// Transactions and connections must not outlive it.
class Engine final : private Background {
 public:
  // Opens the log, which is enough for recovery.
  Engine(const Settings& settings, const base::Diagnostics& report,
         base::FileSystem& files = base::system_files());
  // Finishes the deliveries under way. What remains is for the next incarnation's recovery.
  ~Engine() override;

  // For a process that takes over plans, and has no transactions of its own.
  void begin_incarnation();
  enum class Listening { required, optional };
  // Makes the engine ready for transactions: listens, recovers, and goes on doing so in the background.
  void start(Listening listening = Listening::required);

  Coordinator& coordinator() { return coordinator_; }
  Features& features() { return features_; }
  BatchQueue& batches() { return features_.batches; }
  Snapshots& snapshots() { return features_.snapshots; }
  Plans& plans() { return features_.plans; }
  const remote::Peers& peers() const { return features_.peers; }
  remote::Subordinates& subordinates() { return features_.subordinates; }
  RecoveryReport recovery_pass(CopiedLog copies = CopiedLog::distrust) {
    return tm::recovery_pass(coordinator_, features_, copies);
  }
  RecoveryReport recover(CopiedLog copies = CopiedLog::distrust) {
    return tm::recover(coordinator_, features_, copies);
  }
  base::Duration default_timeout() const { return coordinator_.default_timeout; }

 private:
  Timer set_timer(base::Instant when, Task task) override { return timers_.post(std::move(task), when); }
  void cancel_timer(const Timer& timer) override { timers_.cancel(timer); }
  void run_later(Task task) override { cancellations_.post(std::move(task)); }
  bool deliver_later(Task task) override;
  void wake_recovery() override { recovery_.wake(); }
  void watch_for_deadlocks() override;
  void run_step(Task task, Urgency urgency) override { steps_.post(std::move(task), urgency); }
  void run_request(const std::string& endpoint, Task task) override {
    requests_.at(endpoint).post(std::move(task), Urgency::ordinary);
  }
  void finish_steps() override;
  void run_batch(Task task) override { batches_.post(std::move(task), Urgency::ordinary); }

  void keep_alive();

  const std::unique_ptr<DecisionLog> log_;
  const std::optional<net::ListenerSettings> listens_;
  remote::HttpNetwork network_;
  Coordinator coordinator_;
  Features features_;
  base::TimerThread heartbeat_;
  base::TimerThread timers_;
  base::TimerThread deadlock_scan_;
  base::TimerThread cancellations_;
  base::TimerThread phase_two_;
  base::ThreadPool steps_;
  std::map<std::string, base::ThreadPool> requests_;  // by endpoint
  base::ThreadPool batches_;
  RecoveryThread recovery_;
  std::optional<net::Listener> listener_;
};

}  // namespace flextx::tm
