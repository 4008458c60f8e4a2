#include "tm/plans/summaries.hpp"

#include <algorithm>

#include "base/bytes.hpp"
#include "base/text.hpp"
#include "tm/plans/report.hpp"

namespace flextx::tm {
namespace {

Hour hour_of(base::Moment moment) { return std::chrono::floor<std::chrono::hours>(moment); }

std::string encode_briefly(codec::PlanSummary summary) {
  constexpr std::size_t longest_text = 1024;
  PlanReport& report = summary.report;
  for (StepReport& step : report.steps) step.results.clear();
  std::string bytes = codec::encode(summary);
  if (bytes.size() <= SummaryAllowance::most_bytes) return bytes;
  report = {report.id, base::shorten(report.name, longest_text), report.outcome,
            base::shorten(report.reason, longest_text), report.finished};
  bytes = codec::encode(summary);
  if (bytes.size() <= SummaryAllowance::most_bytes) return bytes;
  summary.parameters.clear();
  return codec::encode(summary);
}

std::optional<codec::PlanSummary> decode_if_whole(std::string_view bytes) try {
  return codec::decode_summary(bytes);
} catch (const base::Malformed&) {
  return std::nullopt;  // which must not hide the others
}

}  // namespace

std::optional<StoredSummary> SummaryAllowance::admit(const TransactionId& plan, codec::PlanSummary summary,
                                                     bool was_taken_over) {
  const Hour hour = hour_of(summary.ended);
  if (hour > hour_) {
    hour_ = hour;
    counts_ = {};
  }
  const bool is_plain = summary.report.committed() && summary.report.attention.empty() && !was_taken_over;
  if (++counts_.at(is_plain ? 0 : 1) > most_in_an_hour) return std::nullopt;
  return StoredSummary{plan, hour, encode_briefly(std::move(summary))};
}

// The journals come first, as a plan passes from there to the summaries.
void for_each_summary(PlanStore& store, base::Moment now,
                      const std::function<void(const TransactionId&, codec::PlanSummary)>& visit) {
  for (const auto& [id, slots] : store.read_all()) {
    auto [definition, state, key] = codec::read_plan(slots);
    if (state.decision.outcome == PlanOutcome::undecided || std::ranges::any_of(state.steps, is_unfinished))
      continue;
    visit(id, {{},
               std::move(key),
               codec::read_origin(slots),
               state.parameters,
               report_plan(id, definition, state)});
  }
  // Another host's clock may be ahead.
  for (Hour hour = hour_of(now - summary_retention); hour <= hour_of(now) + std::chrono::hours(1);
       hour += std::chrono::hours(1)) {
    for (const std::string& bytes : store.summaries(hour)) {
      std::optional<codec::PlanSummary> summary = decode_if_whole(bytes);
      if (!summary || summary->ended + summary_retention < now) continue;
      if (const auto id = parse_transaction_id(summary->report.id)) visit(*id, *std::move(summary));
    }
  }
}

bool expire_summaries(PlanStore& store, base::Moment now) {
  return store.expire_summaries(hour_of(now - summary_retention));
}

}  // namespace flextx::tm
