#include "base/thread_pool.hpp"

#include "base/background_thread.hpp"
#include "base/scope.hpp"

namespace flextx::base {
namespace {

constexpr std::chrono::seconds longest_idleness(2);
constexpr std::size_t headroom_for_urgent_tasks = 2;  // times the limit

}  // namespace

void ThreadPool::post(Task task, Urgency urgency) {
  std::unique_lock lock(mutex_);
  if (stopping_) return;
  const bool is_urgent = urgency == Urgency::holds_locks;
  is_urgent ? tasks_.push_front(std::move(task)) : tasks_.push_back(std::move(task));
  const bool all_have_work = busy_ + tasks_.size() > threads_.size();
  if (all_have_work && threads_.size() < (is_urgent ? headroom_for_urgent_tasks : 1) * limit_)
    return start_thread();
  lock.unlock();
  posted_.notify_one();
}

void ThreadPool::start_thread() {
  for (std::thread& thread : std::exchange(ended_, {})) thread.join();
  const auto self = threads_.emplace(threads_.end());
  try {
    *self = start_background_thread([this, self] { loop(self); });
  } catch (const std::system_error&) {
    threads_.erase(self);  // the task waits for a thread that there is, or for the next try
  }
}

void ThreadPool::loop(Threads::iterator self) {
  std::unique_lock lock(mutex_);
  while (posted_.wait_for(lock, longest_idleness, [this] { return stopping_ || !tasks_.empty(); })) {
    if (stopping_) return;
    Task task = std::move(tasks_.front());
    tasks_.pop_front();
    ++busy_;
    unlocked(lock, [&] { run_task(std::exchange(task, nullptr), report_); });
    --busy_;
    if (threads_.size() > limit_ && !stopping_) break;
  }
  ended_.splice(ended_.end(), threads_, self);
}

void ThreadPool::stop() {
  std::unique_lock lock(mutex_);
  stopping_ = true;
  Threads all;
  all.splice(all.end(), threads_);
  all.splice(all.end(), ended_);
  const auto discarded = std::exchange(tasks_, {});
  lock.unlock();
  posted_.notify_all();
  for (std::thread& thread : all) thread.join();
}

}  // namespace flextx::base
