// The global state that TX and XA force on a library, and what fork() does to it.
//
// A child inherits its parent's objects but not its threads, and shares its sockets and file locks. To use
// or even destroy such an object would harm the parent, so the child leaks it and makes its own.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <functional>
#include <mutex>
#include <string>
#include <thread>
#include <utility>

namespace flextx::base {

// How many forks lie between this process and the one that loaded flextx.
unsigned fork_depth();

// Remembers the process that made it.
class Birthplace {
 public:
  bool inherited() const { return depth_ != fork_depth(); }

 private:
  unsigned depth_ = fork_depth();
};

// Held across fork(). It guards the lists that a child has to read. Never hold it for long.
std::mutex& fork_mutex();

// While one exists, fork() waits up to two seconds. flextx's own threads hold one while they work, so that a
// program that has started no thread never forks with a client library's internal locks taken.
class ForkDelay {
 public:
  ForkDelay();
  ~ForkDelay();
  ForkDelay(const ForkDelay&) = delete;
  ForkDelay& operator=(const ForkDelay&) = delete;
};

// This process's T. It is never destroyed, because exit() leaves other threads running.
template <class T>
T& per_process() {
  struct Slot {
    Birthplace birthplace;
    T value;
  };
  static std::atomic<Slot*> current = nullptr;
  Slot* slot = current.load(std::memory_order_acquire);
  if (slot != nullptr && !slot->birthplace.inherited()) return slot->value;
  auto* const fresh = new Slot{};
  if (current.compare_exchange_strong(slot, fresh, std::memory_order_acq_rel)) return fresh->value;
  delete fresh;
  return slot->value;
}

// Runs `cleanup` when the calling thread ends, the latest first.
void at_thread_exit(void (*cleanup)());

// This thread's T, destroyed when the thread ends.
template <class T>
T& per_thread() {
  struct Slot {
    Birthplace birthplace;
    T value;
  };
  thread_local Slot* slot = nullptr;
  if (slot == nullptr || slot->birthplace.inherited()) {
    slot = new Slot{};
    at_thread_exit([] {
      if (slot != nullptr && !slot->birthplace.inherited()) delete std::exchange(slot, nullptr);
    });
  }
  return slot->value;
}

// Signals are for the application's threads.
std::thread start_thread_without_signals(std::function<void()> body);

// The text behind flextx_last_error().
std::string& last_error();

// Owns a file descriptor that no child inherits. A lock or a connection then ends with the process that made
// it, which is what recovery and the database servers go by.
class Descriptor {
 public:
  Descriptor() = default;
  Descriptor(Descriptor&& other) noexcept { swap(other); }
  Descriptor& operator=(Descriptor&& other) noexcept;
  ~Descriptor();

  // Empty, with errno set, on failure.
  static Descriptor open(const std::string& path, int flags, mode_t mode = 0);
  // Likewise, for a system call that does not block and sets close-on-exec.
  static Descriptor make(const std::function<int()>& call);
  // A second descriptor for a socket that a client library owns. A child loses the library's one as well.
  static Descriptor duplicate(int original);

  // For the child of a fork: points every such descriptor at /dev/null. Async-signal-safe.
  static void disown_all();

  explicit operator bool() const { return number_ >= 0; }
  int get() const { return number_; }

 private:
  Descriptor(int number, int original);
  void swap(Descriptor& other) noexcept;

  int number_ = -1;
  Birthplace birthplace_;
};

}  // namespace flextx::base
