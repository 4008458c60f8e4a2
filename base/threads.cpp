#include "base/threads.hpp"

#include "base/process.hpp"
#include "base/scope.hpp"

namespace flextx::base {
namespace {

thread_local bool is_own_thread = false;

constexpr std::chrono::seconds longest_idleness(2);
constexpr std::size_t headroom_for_urgent_tasks = 2;  // times the limit

}  // namespace

std::thread start_background_thread(std::function<void()> body) {
  return start_thread_without_signals([body = std::move(body)] {
    is_own_thread = true;
    body();
  });
}

void release_from_any_thread(std::shared_ptr<void> owner) {
  if (is_own_thread) start_background_thread([owner = std::move(owner)] {}).detach();
}

void run_task(const std::function<void()>& task, const Diagnostics& report) {
  const ForkDelay no_fork;
  try {
    task();
  } catch (const std::exception& error) {
    report({Severity::warning, "failure", error.what()});
  }
}

TimerThread::Ticket TimerThread::post(Task task, Instant when) {
  const std::lock_guard lock(mutex_);
  const Ticket ticket{when, ++serial_};
  if (stopping_) return ticket;
  if (!thread_.joinable()) thread_ = start_background_thread([this] { loop(); });
  tasks_.emplace(ticket, std::move(task));
  // Most timers are cancelled long before they are due, and need not wake the thread at all.
  if (when < asleep_until_) {
    asleep_until_ = when;
    posted_.notify_one();
  }
  return ticket;
}

void TimerThread::cancel(const Ticket& ticket) {
  std::unique_lock lock(mutex_);
  tasks_.erase(ticket);
  task_ended_.wait(lock, [&] { return running_ != ticket; });
}

std::size_t TimerThread::backlog() const {
  const std::lock_guard lock(mutex_);
  return tasks_.size();
}

void TimerThread::stop() {
  std::unique_lock lock(mutex_);
  stopping_ = true;
  lock.unlock();
  posted_.notify_one();
  if (thread_.joinable()) thread_.join();
}

void TimerThread::loop() {
  std::unique_lock lock(mutex_);
  for (;;) {
    const Instant next = tasks_.empty() ? deadline_in(std::chrono::hours(24)) : tasks_.begin()->first.first;
    if (!has_passed(next)) {
      if (stopping_) return;
      asleep_until_ = next;
      posted_.wait_until(lock, next);
      asleep_until_ = Instant::min();
      continue;
    }
    auto due = tasks_.extract(tasks_.begin());
    running_ = due.key();
    lock.unlock();
    run_task(std::exchange(due.mapped(), nullptr), report_);
    lock.lock();
    running_.reset();
    task_ended_.notify_all();
  }
}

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
