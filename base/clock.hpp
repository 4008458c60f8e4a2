#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>

namespace flextx::base {

using Duration = std::chrono::milliseconds;
using Instant = std::chrono::steady_clock::time_point;
// A time of day, for what has to outlast a process.
using Moment = std::chrono::sys_time<Duration>;

// Every way in which the coordinator lets time pass, so that a simulation can own them all.
class Clock {
 public:
  virtual ~Clock() = default;

  virtual Instant now() = 0;
  virtual Moment moment() = 0;
  virtual void sleep(Duration duration) = 0;
  // Lets other threads run for as long as any are waiting for the processor, up to a limit.
  virtual void give_way(Duration longest) = 0;
  // Like condition_variable::wait, it may return without having been notified.
  virtual void wait(std::condition_variable& condition, std::unique_lock<std::mutex>& lock) = 0;
  virtual void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                          Instant deadline) = 0;
};

Clock& system_clock();

inline Instant deadline_in(Duration duration) { return std::chrono::steady_clock::now() + duration; }
inline bool has_passed(Instant deadline) { return std::chrono::steady_clock::now() >= deadline; }

// A mutex that may be held across I/O. It waits by way of the clock, so that a simulation can run others.
class IoMutex {
 public:
  explicit IoMutex(Clock& clock) : clock_(clock) {}

  void lock() {
    std::unique_lock guard(mutex_);
    while (is_taken_) clock_.wait(returned_, guard);
    is_taken_ = true;
  }

  void unlock() {
    const std::lock_guard guard(mutex_);
    is_taken_ = false;
    returned_.notify_one();
  }

 private:
  Clock& clock_;
  std::mutex mutex_;
  std::condition_variable returned_;
  bool is_taken_ = false;
};

}  // namespace flextx::base
