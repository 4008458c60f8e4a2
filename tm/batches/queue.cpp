#include "tm/batches/queue.hpp"

#include <algorithm>

#include "base/scope.hpp"

namespace flextx::tm {
namespace {

// Only this much of the queue is searched, so that forming a group costs the same however long the queue is.
constexpr std::size_t search_depth = 1024;
constexpr std::size_t least_room_in_group = 8;
constexpr base::Duration time_in_turn = std::chrono::seconds(2);

thread_local const BatchQueue* queue_in_handler = nullptr;

bool has_any(const std::set<Resource*>& taken, const Batch& batch) {
  return std::ranges::any_of(batch.resources, [&](Resource* resource) { return taken.contains(resource); });
}

}  // namespace

bool BatchQueue::is_in_handler() const { return queue_in_handler == this; }

void BatchQueue::submit(Submission submission, bool may_combine) {
  auto member = std::make_unique<Group::Entry>(coordinator_, std::move(submission));
  if (member->submission.key) member->id_when_queued = coordinator_.new_id();
  std::unique_lock lock(mutex_);
  const base::Duration timeout = member->submission.batch.timeout;
  if (!await_room(lock, timeout.count() > 0 ? std::min(timeout, limits_.wait) : limits_.wait)) {
    lock.unlock();
    return call_handler(
        member->submission,
        BatchEnding::refusal("the queue of " + std::to_string(limits_.pending) +
                                 " batches is full; try again, or raise batches.queue or batches.wait",
                             true));
  }
  coordinator_.metrics.pending_batches = ++pending_;
  const bool has_to_wait = may_combine && has_any(claimed_, member->submission.batch);
  (may_combine ? to_combine_ : to_run_alone_).push_back(std::move(member));
  if (has_to_wait) return;
  ++jobs_;  // as the handler may end the manager before this has returned
  dispatch(lock);
  if (--jobs_ == 0) is_idle_.notify_all();
}

// A handler cannot wait. Nor can it be refused, as one that tries again would then recurse without end.
bool BatchQueue::await_room(std::unique_lock<std::mutex>& lock, base::Duration patience) {
  if (pending_ < limits_.pending || is_in_handler()) return true;
  const base::Instant deadline = coordinator_.clock.now() + patience;
  while (pending_ >= limits_.pending) {
    if (coordinator_.clock.now() >= deadline) return false;
    coordinator_.clock.wait_until(has_room_, lock, deadline);
  }
  return true;
}

void BatchQueue::drain() {
  std::unique_lock lock(mutex_);
  while (pending_ > 0 || jobs_ > 0) coordinator_.clock.wait(is_idle_, lock);
}

void BatchQueue::dispatch(std::unique_lock<std::mutex>& lock) {
  while (std::optional<Job> job = next_job()) {
    ++jobs_;
    base::unlocked(lock, [&] {
      coordinator_.background.run_batch([this, own = std::make_shared<Job>(*std::move(job))] { work(*own); });
    });
  }
}

std::optional<BatchQueue::Job> BatchQueue::next_job() {
  if (!to_run_alone_.empty() && loners_ < limits_.workers) {
    ++loners_;
    Job job;
    job.members.push_back(std::move(to_run_alone_.front()));
    to_run_alone_.pop_front();
    return job;
  }
  if (to_combine_.empty() || groups_ == limits_.workers) return std::nullopt;
  // A batch that waits keeps its other resources from later ones, or these could pass it for ever.
  std::set<Resource*> taken = claimed_;
  for (std::size_t i = 0; i < std::min(to_combine_.size(), search_depth); ++i) {
    const Batch& batch = to_combine_[i]->submission.batch;
    if (!has_any(taken, batch)) return form_group(i, taken);
    taken.insert(batch.resources.begin(), batch.resources.end());
  }
  return std::nullopt;
}

BatchQueue::Job BatchQueue::form_group(std::size_t first, const std::set<Resource*>& taken) {
  Group::Forming group;
  const auto begin = to_combine_.begin() + static_cast<std::ptrdiff_t>(first);
  const auto end = begin + static_cast<std::ptrdiff_t>(std::min(to_combine_.size() - first, search_depth));
  for (auto next = begin; next != end && group.members.size() < room_in_group_; ++next) {
    if (!has_any(taken, (*next)->submission.batch)) group.take_if_it_fits(*next);
  }
  to_combine_.erase(std::remove(begin, end, nullptr), end);
  claimed_.insert(group.resources.begin(), group.resources.end());
  ++groups_;
  return {std::move(group.members), std::move(group.resources), true,
          coordinator_.clock.now() < in_turn_until_ ? Visits::in_turn : Visits::together};
}

void BatchQueue::work(Job& job) {
  std::optional<Background::Timer> expiry;
  if (job.is_group) {
    expiry = coordinator_.background.set_timer(coordinator_.clock.now() + limits_.slow, [this, &job] {
      std::unique_lock lock(mutex_);
      release(job);
      dispatch(lock);
    });
  }
  const std::size_t size = job.members.size();
  Group::Outcome outcome = Group(coordinator_, std::move(job.members), limits_.slow).run(job.visits);
  if (expiry) coordinator_.background.cancel_timer(*expiry);

  std::unique_lock lock(mutex_);
  release(job);
  --(job.is_group ? groups_ : loners_);
  // What follows a failed statement in a flight has run for nothing, so groups shrink while that happens.
  if (!outcome.untried.empty()) room_in_group_ = std::max(least_room_in_group, size / 2);
  if (outcome.ended.size() == room_in_group_)
    room_in_group_ = std::min(Group::most_members, room_in_group_ + (room_in_group_ / 4));
  if (outcome.has_to_take_turns) in_turn_until_ = coordinator_.clock.now() + time_in_turn;
  requeue(outcome);
  coordinator_.metrics.pending_batches = pending_ -= outcome.ended.size();
  has_room_.notify_all();
  dispatch(lock);
  lock.unlock();

  for (auto& [member, ending] : outcome.ended) call_handler(member->submission, std::move(ending));
  outcome = {};
  lock.lock();
  if (--jobs_ == 0) is_idle_.notify_all();
}

void BatchQueue::release(Job& job) {
  for (Resource* const resource : std::exchange(job.claim, {})) claimed_.erase(resource);
}

// The survivors take in no newcomers, any of whom might make them run yet again. A suspect goes after them,
// since its failure may be due to one of them.
void BatchQueue::requeue(Group::Outcome& outcome) {
  const auto put_first = [this](Members& members) {
    to_combine_.insert(to_combine_.begin(), std::move_iterator(members.begin()),
                       std::move_iterator(members.end()));
  };
  for (const Group::Member& member : outcome.suspects) member->cohort = ++cohorts_;
  ++cohorts_;
  for (const Group::Member& member : outcome.survivors) member->cohort = cohorts_;
  put_first(outcome.untried);
  put_first(outcome.suspects);
  put_first(outcome.survivors);
  std::ranges::move(outcome.expelled, std::back_inserter(to_run_alone_));
}

void BatchQueue::call_handler(Submission& submission, BatchEnding ending) const {
  const base::Defer restore([before = std::exchange(queue_in_handler, this)] { queue_in_handler = before; });
  try {
    // What the handler holds is destroyed here too.
    std::exchange(submission.on_end, nullptr)(std::move(ending));
  } catch (const std::exception& error) {
    coordinator_.report(
        {base::Severity::warning, "failure", std::string("a batch's handler threw: ") + error.what()});
  } catch (...) {
    coordinator_.report({base::Severity::warning, "failure",
                         "a batch's handler threw something that is not a std::exception"});
  }
}

}  // namespace flextx::tm
