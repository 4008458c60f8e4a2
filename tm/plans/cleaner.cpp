#include "tm/plans/cleaner.hpp"

#include <algorithm>

namespace flextx::tm {
namespace {

using namespace std::chrono_literals;

constexpr base::Duration time_between_sweeps = 100ms;
constexpr base::Duration time_between_summary_expiries = 10min;

}  // namespace

void PlanCleaner::take(FinishedPlan finished_plan) {
  const std::lock_guard lock(mutex_);
  waiting_.push_back(std::move(finished_plan));
  schedule(time_between_sweeps);
}

void PlanCleaner::schedule(base::Duration delay) {
  if (stopped_ || std::exchange(is_scheduled_, true)) return;
  Background& background = coordinator_.background;
  timer_ = background.set_timer(coordinator_.clock.now() + delay, [this, &background] {
    background.run_step([this] { sweep(); }, Background::Urgency::ordinary);
  });
}

void PlanCleaner::stop() {
  std::unique_lock lock(mutex_);
  stopped_ = true;
  const auto timer = timer_;
  lock.unlock();
  if (timer) coordinator_.background.cancel_timer(*timer);
  coordinator_.background.finish_steps();
  sweep();
  waiting_.clear();
  erasures_.clear();
}

void PlanCleaner::sweep() {
  std::unique_lock lock(mutex_);
  std::vector<FinishedPlan> batch = std::exchange(waiting_, {});
  lock.unlock();
  try {
    clear(batch);
  } catch (const std::exception&) {  // Ignored: the plans that run report a log that fails.
  }
  const bool has_failed = !batch.empty() || !erasures_.empty();
  lock.lock();
  is_scheduled_ = false;
  std::ranges::move(batch, std::back_inserter(waiting_));
  if (has_failed || !waiting_.empty()) schedule(has_failed ? pause_after_failure : time_between_sweeps);
}

// Leaves in the batch what has to be tried again.
void PlanCleaner::clear(std::vector<FinishedPlan>& batch) {
  std::erase_if(batch, [](const FinishedPlan& finished_plan) { return finished_plan.journal->is_lost(); });
  std::map<std::string, std::vector<std::string>> keys;
  for (const FinishedPlan& finished_plan : batch) {
    finished_plan.journal->sync(finished_plan.position);
    for (const auto& [resource, key] : finished_plan.markers) keys[resource].push_back(key);
  }
  std::erase_if(keys, [&](const auto& entry) { return erase_markers(entry.first, entry.second); });

  // A crash before this is durable leaves a plan that is over, and its markers are erased again.
  std::erase_if(batch, [&](FinishedPlan& finished_plan) {
    std::erase_if(finished_plan.markers, [&](const auto& marker) { return !keys.contains(marker.first); });
    if (finished_plan.markers.empty()) erasures_.emplace_back(finished_plan.journal, erase(finished_plan));
    return finished_plan.markers.empty();
  });
  if (erasures_.empty()) return;
  for (const auto& [journal, position] : erasures_) {
    if (!journal->is_lost()) journal->sync(position);
  }
  erasures_.clear();
  expire_summaries_if_due();
}

Journal::Position PlanCleaner::erase(FinishedPlan& finished_plan) {
  std::optional<StoredSummary> kept;
  if (finished_plan.summary)
    kept =
        allowance_.admit(finished_plan.plan, *std::move(finished_plan.summary), finished_plan.was_taken_over);
  Journal& journal = *finished_plan.journal;
  return kept ? journal.erase_leaving(*std::move(kept)) : journal.erase(finished_plan.plan);
}

void PlanCleaner::expire_summaries_if_due() {
  const base::Moment now = coordinator_.clock.moment();
  if (now < next_expiry_.load()) return;
  next_expiry_ = now + time_between_summary_expiries;
  if (expire_summaries(coordinator_.log.plans(), now)) next_expiry_ = now;
}

bool PlanCleaner::erase_markers(const std::string& resource, const std::vector<std::string>& keys) try {
  coordinator_.resources.erase_markers(resource, keys);
  failing_.erase(resource);
  return true;
} catch (const std::exception& error) {
  if (failing_.insert(resource).second)
    coordinator_.report({base::Severity::warning, "failure",
                         resource + ": the markers of finished plans stay for now: " + error.what()});
  return false;
}

}  // namespace flextx::tm
