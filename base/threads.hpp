#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>

#include "base/clock.hpp"
#include "base/diagnostic.hpp"

namespace flextx::base {

// What all of flextx's own threads have in common.
// It takes no signals.
std::thread start_background_thread(std::function<void()> body);
// For what may be the last reference to an engine, which cannot end on a thread that it has to join.
void release_from_any_thread(std::shared_ptr<void> owner);
// Holds off a fork, and reports what the task throws.
void run_task(const std::function<void()>& task, const Diagnostics& report);

// Runs quick tasks when they are due.
class Timers {
 public:
  using Task = std::function<void()>;
  using Timer = std::pair<Instant, std::uint64_t>;

  virtual ~Timers() = default;

  virtual Timer set_timer(Instant when, Task task) = 0;
  // On return the task is not running and never will.
  virtual void cancel_timer(const Timer& timer) = 0;
};

// A thread that runs tasks when they are due. It starts with its first task. Thread-safe.
class TimerThread {
 public:
  using Task = Timers::Task;
  using Ticket = Timers::Timer;

  explicit TimerThread(Diagnostics report) : report_(std::move(report)) {}
  ~TimerThread() { stop(); }

  // Does nothing after stop().
  Ticket post(Task task, Instant when = {});
  // On return the task is not running and never will. A task must not cancel itself.
  void cancel(const Ticket& ticket);
  std::size_t backlog() const;
  // Runs the tasks that are due and discards the rest.
  void stop();

 private:
  void loop();

  const Diagnostics report_;
  mutable std::mutex mutex_;
  std::condition_variable posted_;
  std::condition_variable task_ended_;
  std::map<Ticket, Task> tasks_;
  std::optional<Ticket> running_;
  Instant asleep_until_ = Instant::min();
  std::uint64_t serial_ = 0;
  bool stopping_ = false;
  std::thread thread_;
};

// Runs tasks on as many threads as there are tasks, up to a limit. A thread ends when it has been idle for a
// while. Thread-safe.
class ThreadPool {
 public:
  using Task = std::function<void()>;
  // An urgent task goes first, and may exceed the limit.
  enum class Urgency { ordinary, holds_locks };

  ThreadPool(std::size_t limit, Diagnostics report) : limit_(limit), report_(std::move(report)) {}
  ~ThreadPool() { stop(); }

  // Does nothing after stop().
  void post(Task task, Urgency urgency);
  // Waits for the tasks that are running, and discards the rest.
  void stop();

 private:
  using Threads = std::list<std::thread>;

  void start_thread();
  void loop(Threads::iterator self);

  const std::size_t limit_;
  const Diagnostics report_;

  std::mutex mutex_;
  std::condition_variable posted_;
  std::deque<Task> tasks_;
  Threads threads_;
  Threads ended_;  // and yet to be joined
  std::size_t busy_ = 0;
  bool stopping_ = false;
};

}  // namespace flextx::base
