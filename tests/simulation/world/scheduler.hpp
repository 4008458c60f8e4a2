#pragma once

#include <chrono>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <queue>
#include <string>
#include <vector>

namespace flextx::test {

using namespace std::chrono_literals;
using Time = std::chrono::microseconds;

// The threads of a dead process run on, so that they free what they own, but each of their calls fails and
// has no effect.
struct Process {
  std::string name;
  bool dead = false;
  Time paused_until{};
  Time skipped{};  // the sleep that it was spared once dead
  bool saw_disk_fault = false;
  bool saw_log_trouble = false;  // of a table log
  bool recovering = false;
};

// Simulated time, and threads as fibers that run one at a time, in an order that depends on nothing else.
class Scheduler {
 public:
  using Task = std::function<void()>;

  Scheduler();
  ~Scheduler();

  Time now() const { return now_; }
  // Of the running thread. Outside one, it is a process that never dies.
  Process& process() { return *process_; }

  // The body must not throw.
  void spawn(Process& process, Task body);
  // The task is no thread, and must not wait.
  void at(Time when, Task task);

  void sleep(Time duration);
  void await(std::function<bool()> condition);
  void await(const std::function<bool()>& condition, Time patience);

  // False if the threads deadlock or never end. They cannot be destroyed then, and nor can this object.
  [[nodiscard]] bool run();

 private:
  class Fiber;

  struct Wakeup {
    Time when;
    std::uint64_t serial;
    Fiber* fiber;
    Task* task;

    bool operator<(const Wakeup& other) const {
      return when != other.when ? when > other.when : serial > other.serial;
    }
  };

  struct Waiter {
    Fiber* fiber;
    std::function<bool()> condition;
  };

  void wake(Fiber& fiber, Time when) { agenda_.push({when, ++serial_, &fiber, nullptr}); }
  void resume(Fiber& fiber);

  Time now_{};
  std::uint64_t serial_ = 0;
  std::priority_queue<Wakeup> agenda_;
  std::vector<Waiter> waiters_;
  std::deque<Task> tasks_;
  std::vector<std::unique_ptr<Fiber>> fibers_;
  Fiber* running_ = nullptr;
  Process outside_{"world"};
  Process* process_ = &outside_;
};

}  // namespace flextx::test
