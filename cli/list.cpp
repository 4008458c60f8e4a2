// The commands that only look.
#include <algorithm>
#include <array>

#include "cli/commands.hpp"
#include "tm/engine/admin/locks.hpp"
#include "tm/engine/admin/subjects.hpp"

namespace flextx::cli {
namespace {

using Timeline = std::vector<std::pair<base::Moment, std::string>>;

std::string deed(const tm::OperatorAction& action, bool has_failed) {
  using Kind = tm::OperatorAction::Kind;
  const auto tell = [&](const std::string& done, const std::string& wanted) {
    return has_failed ? "asked to " + wanted : done;
  };
  switch (action.kind) {
    case Kind::commit: return tell("committed it", "commit it");
    case Kind::roll_back: return tell("rolled it back", "roll it back");
    case Kind::forget: return "forgot its heuristic outcome";
    case Kind::make_vital: return tell("made ", "make ") + action.step + " vital";
    case Kind::make_non_vital: return tell("made ", "make ") + action.step + " non-vital";
    case Kind::abort: return tell("aborted it", "abort it");
    case Kind::retry: break;
  }
  return tell("had it tried again", "have it tried again") +
         (action.compensation.empty() ? ""
                                      : ", with " + action.step + " compensated by: " + action.compensation);
}

// "root@db1 rolled it back, by force"
std::string describe(const tm::OperatorAction& action) {
  const bool has_failed = action.refusal && !action.refusal->empty();
  return action.who + " " + deed(action, has_failed) + (action.is_forced ? ", by force" : "") +
         (has_failed ? "; but " + *action.refusal : "");
}

std::string describe(const tm::flex::Signal& signal) {
  constexpr std::array words{"was given", "was rejected", "timed out"};
  return "the signal '" + signal.name + "' " + words.at(static_cast<std::size_t>(signal.kind)) +
         (signal.values.empty() ? "" : ", with " + tm::describe_parameters(signal.values));
}

std::string describe_beginning(const tm::flex::StepDefinition& written, const tm::flex::Progress& progress) {
  if (progress.retry_failures > 0) return "to be held up";
  return written.signal.empty() ? "attempt " + std::to_string(progress.attempts) : "to wait";
}

void add_to_json(Output& output, const Item& item, base::Moment now) {
  output.append("items", {{"id", item.id_text()},
                          {"kind", to_string(item.kind)},
                          {"reason", item.reason},
                          {"short_id", item.short_id_text()},
                          {item.plan ? "name" : "label", item.label},
                          {"key", item.key},
                          {"origin", item.origin}});
  if (item.plan) output.extend_last("items", "parameters", item.plan->state.parameters);
  if (item.id)
    output.extend_last("items", "age_seconds", static_cast<int>(item.age(now) / std::chrono::seconds(1)));
}

Exit exit_for(const std::vector<const Item*>& items) {
  return std::ranges::any_of(items, &Item::needs_attention) ? Exit::attention : Exit::done;
}

std::string decision_of(const Item& item) {
  if (item.plan) return to_word(item.plan->state.decision.outcome);
  if (item.forced) return item.is_committed() ? "committed" : "rolled_back";
  if (item.record) return item.record->superior ? "promised" : "committed";
  return item.kind == Kind::aborting ? "rolled_back" : (item.kind == Kind::running ? "undecided" : "unknown");
}

// Each branch once. Its own heuristic record has the last word, unless its resource still lists it.
std::vector<Item::Branch> branches_of(const std::vector<const Item*>& items) {
  std::vector<Item::Branch> all;
  const auto add = [&](const Item::Branch& branch) {
    const auto known = std::ranges::find(all, branch.name, &Item::Branch::name);
    if (known == all.end()) return all.push_back(branch);
    if (!known->listed && branch.state == Item::Branch::State::heuristic) *known = branch;
  };
  for (const bool is_record : {false, true}) {
    for (const Item* item : items) {
      if ((item->kind == Kind::heuristic) == is_record) std::ranges::for_each(item->branches, add);
    }
  }
  for (const Item* item : items) std::ranges::for_each(item->others, add);
  std::ranges::sort(all, {}, &Item::Branch::name);
  return all;
}

void show_branches(Output& output, const std::vector<Item::Branch>& branches) {
  if (branches.empty()) return;
  Output::Table table{{"BRANCH", "STATE"}};
  for (const Item::Branch& branch : branches) {
    table.push_back({branch.name, branch.state_text()});
    output.append("branches", {{"name", branch.name}, {"state", branch.state_text()}});
  }
  output.table(table);
}

void show_steps(Output& output, const Item& item, base::Moment now, Timeline& timeline) {
  const auto& [definition, state, key] = *item.plan;
  Output::Table table{{"STEP", "RESOURCE", "ATTEMPTS", "STATE"}};
  for (std::size_t step = 0; step < state.steps.size(); ++step) {
    const tm::flex::Progress& progress = state.steps[step];
    const tm::flex::StepDefinition& written = definition.steps[step];
    const std::string words = describe_step(written, progress);
    table.push_back({written.name, written.resource, std::to_string(progress.attempts), words});
    output.append("steps", {{"name", written.name}, {"resource", written.resource}, {"description", words}});
    output.extend_last("steps", "attempts", static_cast<int>(progress.attempts));
    if (progress.attempts > 0) {
      timeline.emplace_back(progress.since, written.name + " began " + describe_beginning(written, progress));
    }
    if (progress.signal) timeline.emplace_back(progress.signal->sent, describe(*progress.signal));
    if (const auto end = tm::end_of_wait(definition, state, step))
      timeline.emplace_back(*end, written.name + " is to time out");
    if (progress.due > now &&
        (progress.retry_failures > 0 || progress.standing.state == StepState::executing))
      timeline.emplace_back(progress.due, written.name + " is to be tried again");
  }
  output.table(table);
  if (!state.decision.reason.empty())
    output.line("\nIt rolls back because " + printable(state.decision.reason));
  for (const std::string& change : definition.changes) output.line("\nChanged: " + printable(change));
  output.set("changes", definition.changes);
}

// `parameters` is null for a transaction.
void show_caption(Output& output, const admin::Subject& subject, const Parameters* parameters) {
  const auto tell = [&](const std::string& field, const std::string& text) {
    if (text.empty()) return;
    output.set(field, text);
    output.line(field + ": " + printable(text));
  };
  output.set("id", tm::to_text(subject.id));
  output.set("short_id", tm::to_short_text(subject.id));
  output.line("id: " + tm::to_short_text(subject.id) + " (" + tm::to_text(subject.id) + ")");
  tell(parameters != nullptr ? "name" : "label", subject.caption.label);
  tell("key", subject.caption.key);
  tell("origin", subject.caption.origin);
  if (parameters == nullptr) return;
  output.set_values("parameters", *parameters);
  if (!parameters->empty()) output.line("parameters: " + tm::describe_parameters(*parameters));
}

void show_locks(Output& output, const std::map<std::string, xa::BranchLocks>& branches) {
  for (const auto& [branch, locks] : branches) {
    output.append("locks", {{"branch", branch}, {"unseen", locks.unseen}});
    output.extend_last("locks", "held", locks.held);
    output.extend_last("locks", "waiters", locks.waiters);
    output.line("\nLocks of " + printable(branch) + ":");
    for (const std::string& lock : locks.held) output.line("  holds: " + printable(lock));
    for (const std::string& waiter : locks.waiters) output.line("  waiting: " + printable(waiter));
    if (!locks.unseen.empty()) output.line("  not known: " + printable(locks.unseen));
    if (locks.unseen.empty() && locks.waiters.empty()) output.line("  Nobody is waiting.");
  }
}

void show_finished_plan(Output& output, const tm::codec::PlanSummary& plan, Timeline& timeline) {
  const PlanReport& report = plan.report;
  output.set("decision", to_word(report.outcome));
  output.line(std::string("decision: ") + to_word(report.outcome));
  Output::Table table{{"STEP", "ATTEMPTS", "STATE"}};
  for (const StepReport& step : report.steps) {
    table.push_back({step.name, std::to_string(step.attempts), describe_step(step)});
    output.append("steps", {{"name", step.name}, {"description", table.back().back()}});
    output.extend_last("steps", "attempts", step.attempts);
  }
  if (!report.steps.empty()) output.table(table);
  if (!report.reason.empty()) {
    output.set("reason", report.reason);
    output.line("\nIt rolled back because " + printable(report.reason));
  }
  for (const std::string& change : report.changes) output.line("\nChanged: " + printable(change));
  for (const std::string& trouble : report.attention) output.line("\nIt reported: " + printable(trouble));
  output.set("changes", report.changes);
  output.set("attention", report.attention);
  if (plan.ended != base::Moment()) timeline.emplace_back(plan.ended, "it ended");
}

void show_timeline(Output& output, Timeline timeline) {
  std::ranges::stable_sort(timeline, {}, &Timeline::value_type::first);
  Output::Table table{{"WHEN", "WHAT"}};
  for (const auto& [when, what] : timeline) {
    table.push_back({to_words(when), what});
    output.append("timeline", {{"when", to_words(when)}, {"what", what}});
  }
  output.table(table);
}

std::vector<std::string> row_for(const Item& item, base::Moment now) {
  constexpr std::size_t longest_parameters = 60;
  return {item.short_id_text(),
          to_string(item.kind),
          item.id ? to_words(item.age(now)) : "",
          item.label,
          key_in_brief(item.key),
          item.plan ? base::shorten(tm::describe_parameters(item.plan->state.parameters), longest_parameters)
                    : "",
          item.origin,
          item.reason};
}

Exit list_history(const Invocation& invocation, tm::DecisionLog& log) {
  Output& output = invocation.output;
  output.start_list("acts");
  Output::Table table{{"WHEN", "ID", "WHAT"}};
  for (const tm::OperatorAction& action : tm::read_actions(log, tm::Register::history)) {
    table.push_back({to_words(action.when), tm::to_short_text(action.subject), describe(action)});
    output.append("acts", {{"when", to_words(action.when)},
                           {"id", tm::to_text(action.subject)},
                           {"who", action.who},
                           {"what", describe(action)},
                           {"short_id", tm::to_short_text(action.subject)}});
  }
  table.size() > 1 ? output.table(table, false) : output.line("Nothing has been done by hand.");
  return Exit::done;
}

}  // namespace

std::string key_in_brief(const std::string& key) {
  constexpr std::size_t longest = 40;
  return base::shorten(key, longest);
}

Exit list(const Invocation& invocation) {
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  if (invocation.has("history")) return list_history(invocation, engine.coordinator().log);
  const Overview overview = admin::look(engine.coordinator());
  Output& output = invocation.output;
  output.start_list("items");
  Output::Table table{{"ID", "KIND", "AGE", "LABEL", "KEY", "PARAMETERS", "ORIGIN", "REASON"}};
  std::vector<const Item*> all;
  for (const Item& item : overview.items) {
    table.push_back(row_for(item, overview.now));
    add_to_json(output, item, overview.now);
    all.push_back(&item);
  }
  all.empty() ? output.line("Nothing is unfinished.")
              : output.table(Output::without_empty_columns(table), false);
  return exit_for(all);
}

Exit show(const Invocation& invocation) {
  tm::Engine engine(invocation.settings_with_log(), base::no_diagnostics);
  const Overview overview = admin::look(engine.coordinator(), base::Duration::zero());
  const admin::Subject subject =
      admin::find_any(engine.coordinator(), overview, invocation.arguments.front());
  const tm::TransactionId& id = subject.id;
  Timeline timeline{{tm::beginning_of(id), "it began"}};
  for (const tm::OperatorAction& action :
       tm::read_actions(engine.coordinator().log, tm::Register::history, tm::to_text(id) + "."))
    timeline.emplace_back(action.when, describe(action));
  const std::vector<const Item*> items = timeline.size() > 1 || subject.finished_plan
                                             ? overview.about(id)
                                             : admin::require_unfinished(overview, id);

  Output& output = invocation.output;
  for (const char* const name : {"items", "branches", "steps", "locks", "timeline"}) output.start_list(name);
  const Parameters* parameters = subject.finished_plan ? &subject.finished_plan->parameters : nullptr;
  if (!items.empty() && items.front()->plan) parameters = &items.front()->plan->state.parameters;
  show_caption(output, subject, parameters);
  if (items.empty()) output.line("It is finished.");
  if (subject.finished_plan) show_finished_plan(output, *subject.finished_plan, timeline);
  for (const Item* item : items) {
    add_to_json(output, *item, overview.now);
    output.line(to_string(item->kind) + (": " + printable(item->reason)));
    if (item->kind != Kind::heuristic) {
      output.set("decision", decision_of(*item));
      output.line("decision: " + decision_of(*item));
    }
    if (item->plan) show_steps(output, *item, overview.now, timeline);
  }
  show_branches(output, branches_of(items));
  for (const Item* item : items) {
    if (item->kind != Kind::heuristic) show_locks(output, admin::locks_of(engine.coordinator(), *item));
  }
  show_timeline(output, std::move(timeline));
  return exit_for(items);
}

}  // namespace flextx::cli
