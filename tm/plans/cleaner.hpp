#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "tm/log/plan_store.hpp"
#include "tm/plans/summaries.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// Clears away plans that are over, in batches: first their markers, and then their records. Thread-safe.
class PlanCleaner {
 public:
  struct FinishedPlan {
    TransactionId plan;
    std::shared_ptr<Journal> journal;
    Journal::Position position;  // once this is durable, nobody will ask the markers again
    std::multimap<std::string, std::string> markers;  // by resource
    std::optional<codec::PlanSummary> summary;        // none if it has not run, since its key was taken
    bool was_taken_over = false;
  };

  static constexpr base::Duration pause_after_failure = std::chrono::seconds(2);

  explicit PlanCleaner(Coordinator& coordinator) : coordinator_(coordinator) {}

  void take(FinishedPlan finished_plan);
  // It does this itself as plans end. Throws std::runtime_error.
  void expire_summaries_if_due();
  // Does now what it would have done later, and nothing after that. What fails is left to recovery.
  void stop();

 private:
  void schedule(base::Duration delay);
  void sweep();
  void clear(std::vector<FinishedPlan>& batch);
  Journal::Position erase(FinishedPlan& finished_plan);
  bool erase_markers(const std::string& resource, const std::vector<std::string>& keys);

  Coordinator& coordinator_;

  // Only for the thread that sweeps.
  std::vector<std::pair<std::shared_ptr<Journal>, Journal::Position>>
      erasures_;                   // that have yet to be durable
  std::set<std::string> failing_;  // resources
  SummaryAllowance allowance_;

  std::atomic<base::Moment> next_expiry_{};

  std::mutex mutex_;
  std::vector<FinishedPlan> waiting_;
  std::optional<Background::Timer> timer_;
  bool is_scheduled_ = false;
  bool stopped_ = false;
};

}  // namespace flextx::tm
