#include "tm/log/heuristics.hpp"

#include <algorithm>

#include "tm/log/captions.hpp"

namespace flextx::tm {
namespace {

// `flextx forget` adds its action before it erases, and this looks for the action after it has written. So
// however the two overlap, the record does not come back.
void record_unless_forgotten(DecisionLog& log, const Heuristic& heuristic, base::Moment since) {
  const auto has_been_forgotten = [&] {
    return History(log).has_forgotten(heuristic.transaction, heuristic.is_forced ? "" : heuristic.resource,
                                      since);
  };
  if (has_been_forgotten()) return;
  log.record(heuristic);
  if (has_been_forgotten()) log.forget(heuristic);
}

// In a branch's name, only a number follows the dot.
bool is_of_a_step(const Heuristic& heuristic) {
  const std::size_t dot = heuristic.resource.find('.');
  return dot != std::string::npos && heuristic.resource.find_first_not_of("0123456789", dot + 1) == dot + 1;
}

// `id` is empty for a place that names it already.
std::string describe_outcome(const Heuristic& heuristic, const std::string& id) {
  if (is_of_a_step(heuristic))
    return (id.empty() ? "" : "plan " + id + ": ") + heuristic.detail +
           "; undo it by hand, then run: flextx forget";
  const std::string subject =
      heuristic.resource + ": its branch " + (id.empty() ? "" : "of transaction " + id + " ");
  const bool is_known = heuristic.outcome != Outcome::hazard;
  const std::string fate = std::string(is_known ? "was " : "") + to_string(heuristic.outcome);
  if (heuristic.is_forced) {
    return subject + (is_known ? fate : "is not known to have taken the verdict") + " (" + heuristic.detail +
           "); compare the data, then run: flextx forget";
  }
  const std::string detail = heuristic.detail.empty() ? "" : " (" + heuristic.detail + ")";
  return subject + fate + " without flextx's decision" + detail +
         "; repair the data, then run: flextx forget";
}

}  // namespace

std::vector<Heuristic> heuristics_of(DecisionLog& log, const TransactionId& id) {
  std::vector<Heuristic> found = log.heuristics();
  std::erase_if(found, [&](const Heuristic& heuristic) { return heuristic.transaction != id; });
  return found;
}

std::string describe(const Heuristic& heuristic) {
  return describe_outcome(heuristic, to_text(heuristic.transaction, heuristic.caption)) + " " +
         to_text(heuristic.transaction);
}

std::string describe_without_id(const Heuristic& heuristic) { return describe_outcome(heuristic, ""); }

// After a forced decision, what was forgotten is that decision, and a branch that goes against it is news.
bool is_forgotten(DecisionLog& log, const Heuristic& heuristic) {
  History history(log);
  return history.has_forgotten(heuristic.transaction, heuristic.resource) &&
         !history.operator_decision_on(heuristic.transaction);
}

void record_forced(DecisionLog& log, const OperatorAction& decision, Fates branches) {
  std::vector<Heuristic> known;
  try {
    known = heuristics_of(log, decision.subject);
  } catch (const std::runtime_error&) {  // Ignored: another's record must not keep these from being written.
  }
  const std::string deed = decision.who + " forced a " +
                           (decision.decision() == Decision::commit ? "commit" : "rollback") +
                           " of the transaction";
  // The commit record may have gone since the first of them was written.
  const Caption caption = known.empty() ? Captions(log).look_up(decision.subject) : known.front().caption;
  for (const auto& [name, outcome] : branches) {
    const auto earlier = std::ranges::find(known, name, &Heuristic::resource);
    const bool is_news =
        earlier == known.end() || (earlier->is_forced && earlier->outcome == Outcome::hazard && outcome);
    if (!is_news) continue;
    record_unless_forgotten(
        log, {decision.subject, name, outcome.value_or(Outcome::hazard), deed, true, {}, caption},
        decision.when);
  }
}

void complete_forced(DecisionLog& log, const OperatorAction& decision, const std::string& branch) {
  const CommitRecord::Finished fate{branch, intended_outcome(decision.decision())};
  if (!decision.branches().empty() ||
      std::ranges::any_of(heuristics_of(log, decision.subject), &Heuristic::is_forced))
    record_forced(log, decision, {&fate, 1});
}

void record_other_branches(DecisionLog& log, const TransactionId& id, Fates branches) {
  for (Heuristic& heuristic : heuristics_of(log, id)) {
    if (heuristic.is_forced || !heuristic.others.empty()) continue;
    std::ranges::copy_if(
        branches, std::back_inserter(heuristic.others),
        [&](const CommitRecord::Finished& other) { return other.resource != heuristic.resource; });
    if (!heuristic.others.empty()) record_unless_forgotten(log, heuristic, {});
  }
}

}  // namespace flextx::tm
