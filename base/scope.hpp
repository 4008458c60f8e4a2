#pragma once

#include <mutex>

namespace flextx::base {

// Runs a function at the end of the scope.
template <class Function>
class Defer {
 public:
  explicit Defer(Function function) : function_(std::move(function)) {}
  ~Defer() { function_(); }
  Defer(const Defer&) = delete;
  Defer& operator=(const Defer&) = delete;

 private:
  Function function_;
};

// Lets go of the lock for the work, and takes it again even if the work throws.
template <class Work>
auto unlocked(std::unique_lock<std::mutex>& lock, Work&& work) {
  lock.unlock();
  const Defer relock([&] { lock.lock(); });
  return std::forward<Work>(work)();
}

}  // namespace flextx::base
