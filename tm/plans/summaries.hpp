// Finished plans, which an operator can look up for a day.
#pragma once

#include <array>
#include <functional>
#include <optional>

#include "tm/plans/codec.hpp"

namespace flextx::tm {

inline constexpr std::chrono::hours summary_retention(24);

// Chooses the summaries that a process stores, so that a busy one cannot fill the log's disk. Plans that have
// simply committed have an allowance of their own, and so never crowd out the others.
class SummaryAllowance {
 public:
  static constexpr std::size_t most_in_an_hour = 5000;  // of each of the two kinds
  static constexpr std::size_t most_bytes = 8192;

  // Empty if the hour's allowance is spent. One that is too long loses its steps, and then its parameters.
  std::optional<StoredSummary> admit(const TransactionId& plan, codec::PlanSummary summary,
                                     bool was_taken_over);

 private:
  Hour hour_{};
  std::array<std::size_t, 2> counts_{};
};

// Visits those of the plans that have ended in the last day, and any that are over and have yet to be erased.
// Throws std::runtime_error.
void for_each_summary(PlanStore& store, base::Moment now,
                      const std::function<void(const TransactionId&, codec::PlanSummary)>& visit);
// True if there may be more to remove. Throws std::runtime_error.
bool expire_summaries(PlanStore& store, base::Moment now);

}  // namespace flextx::tm
