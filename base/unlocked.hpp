#pragma once

#include <memory>
#include <mutex>

namespace flextx::base {

// Lets go of the lock for the work, and takes it again even if the work throws.
template <class Work>
auto unlocked(std::unique_lock<std::mutex>& lock, Work&& work) {
  const auto relock = [](std::unique_lock<std::mutex>* released) { released->lock(); };
  lock.unlock();
  const std::unique_ptr<std::unique_lock<std::mutex>, decltype(relock)> guard(&lock, relock);
  return std::forward<Work>(work)();
}

}  // namespace flextx::base
