#include "cli/daemon/page.hpp"

#include <algorithm>
#include <boost/algorithm/string/replace.hpp>

#include "base/text.hpp"
#include "cli/daemon/drawing.hpp"
#include "cli/daemon/html.hpp"

namespace flextx::cli::page {
namespace {

constexpr std::size_t most_rows = 500;
constexpr std::size_t most_drawings = 20;
constexpr std::size_t longest_text = 1000;
constexpr std::size_t longest_name = 100;
constexpr const char* hidden_error = "an error that flextx show prints";

std::string text(std::string_view words, std::size_t longest = longest_text) {
  return escape(base::shorten(words, longest));
}

std::string code(std::string_view words) { return "<code>" + text(words) + "</code>"; }

// A reason is also a line in a log, where it has to say what it is about. Here the id stands beside it.
std::string reason_of(const Item& item) {
  std::string reason = item.reason;
  if (!item.id) return text(reason);
  for (const std::string& id : {item.id_text(), tm::to_short_text(*item.id)}) {
    boost::replace_all(reason, " (" + id + ")", "");
    boost::replace_all(reason, " of transaction " + id, "");
    boost::replace_all(reason, id, "ID");
  }
  return text(reason);
}

const char* tone_of(const Item& item) {
  if (!item.needs_attention()) return item.kind == Kind::unconfirmed ? "good" : "busy";
  const bool may_pass = item.kind == Kind::committing || item.kind == Kind::aborting ||
                        item.kind == Kind::promised || item.kind == Kind::waiting_plan;
  return may_pass ? "held" : "bad";
}

std::string kind_of(const Item& item) {
  return std::string("<span class='kind ") + tone_of(item) + "'>" + to_string(item.kind) + "</span>";
}

// It is relative, so that it works behind a proxy that serves the page under some path.
std::string link_to(const Item& item) {
  return item.id ? "<a href='?id=" + item.id_text() + "'>" + code(tm::to_short_text(*item.id)) + "</a>" : "";
}

std::string name_of(const Item& item) { return item.plan ? item.plan->definition.name : item.label; }

std::string what_of(const Item& item) {
  const auto small = [](const char* before, const std::string& words) {
    return words.empty() ? "" : "<small>" + (before + text(words, longest_name)) + "</small>";
  };
  return text(name_of(item), longest_name) + small("key: ", item.key) + small("", item.origin);
}

const char* course_of(const tm::codec::StoredPlan& plan) {
  const PlanOutcome outcome = plan.state.decision.outcome;
  if (outcome == PlanOutcome::undecided) return "undecided";
  return outcome == PlanOutcome::committed ? "committing" : "rolling back";
}

// Nothing if there are no rows. `command` lists those that are left out.
std::string table(const std::string& title, const std::string& headings, const std::vector<std::string>& rows,
                  const char* command, std::size_t left_out = 0) {
  if (rows.empty()) return "";
  std::string html = "<h2>" + title + "</h2>\n<div class=wide><table><tr>" + headings + "\n";
  for (std::size_t row = 0; row < std::min(rows.size(), most_rows); ++row) html += "<tr>" + rows[row] + "\n";
  html += "</table></div>\n";
  if (rows.size() + left_out > most_rows)
    html += "<p>" + code(command) + " shows all " + std::to_string(rows.size() + left_out) + ".\n";
  return html;
}

std::string as_of(const Overview& overview) {
  return "<small>As of " + to_words(overview.now) + "</small>\n";
}

// ----- All that is unfinished

std::string table_of_items(const Overview& overview, bool needing_attention, const std::string& title) {
  std::vector<std::string> rows;
  for (const Item& item : overview.items) {
    if (item.needs_attention() != needing_attention) continue;
    rows.push_back("<td>" + link_to(item) + "<td class=what>" + what_of(item) + "<td>" + kind_of(item) +
                   "<td>" + (item.id ? to_words(item.age(overview.now)) : "") + "<td>" + reason_of(item));
  }
  return table(title, "<th>Id<th>What<th>Kind<th>Age<th>Reason", rows, "flextx list",
               overview.count_left_out(needing_attention));
}

std::string drawings(const Overview& overview) {
  std::vector<const Item*> plans;
  for (const Item& item : overview.items) {
    if (item.plan) plans.push_back(&item);
  }
  std::ranges::stable_partition(plans, &Item::needs_attention);
  plans.resize(std::min(plans.size(), most_drawings));
  std::string html = plans.empty() ? "" : "<h2>Plans</h2>\n";
  for (const Item* item : plans) {
    html += "<h3>" + text(name_of(*item)) + " <small>" + course_of(*item->plan) + " · " + link_to(*item) +
            "</small></h3>\n<div class=wide>" + draw_progress(*item->plan) + "</div>\n";
  }
  return html;
}

// ----- One transaction or plan

// A transaction has an item of its own for each heuristic outcome, and not all of them know what it is.
std::string first_known(const std::vector<const Item*>& items, std::string (*part)(const Item&)) {
  for (const Item* item : items) {
    if (std::string value = part(*item); !value.empty()) return value;
  }
  return "";
}

std::string verdict_of(const Item& item) {
  if (item.plan) return course_of(*item.plan);
  if (item.is_committed()) return "commit";
  if (item.forced || item.kind == Kind::aborting) return "roll back";
  return item.kind == Kind::running ? "undecided" : "";
}

std::string facts(const std::vector<const Item*>& items, base::Moment now) {
  const Item& first = *items.front();
  const auto fact = [](const char* name, const std::string& html) {
    return html.empty() ? "" : std::string("<dt>") + name + "<dd>" + html + "\n";
  };
  return "<dl>" + fact("Id", code(first.id_text())) +
         fact("Key", text(first_known(items, [](const Item& item) { return item.key; }))) +
         fact("Origin", text(first_known(items, [](const Item& item) { return item.origin; }))) +
         fact("Began", to_words(tm::beginning_of(*first.id)) + ", " + to_words(first.age(now)) + " ago") +
         fact("Decision", first_known(items, verdict_of)) + "</dl>\n";
}

// Each branch once. Its own heuristic record has the last word, unless its resource still lists it.
std::string table_of_branches(const std::vector<const Item*>& items) {
  std::map<std::string, Item::Branch> branches;
  for (const Item* item : items) {
    for (const Item::Branch& branch : item->branches) {
      Item::Branch& known = branches.emplace(branch.name, branch).first->second;
      if (branch.listed || (!known.listed && branch.state == Item::Branch::State::heuristic)) known = branch;
    }
  }
  for (const Item* item : items) {
    for (const Item::Branch& branch : item->others) branches.emplace(branch.name, branch);
  }
  std::vector<std::string> rows;
  rows.reserve(branches.size());
  for (const auto& [name, branch] : branches)
    rows.push_back("<td>" + text(name) + "<td>" + branch.state_text());
  return table("Branches", "<th>Branch<th>State", rows, "flextx show");
}

std::string details_of(const tm::codec::StoredPlan& plan, bool shows_parameters) {
  std::vector<std::string> steps;
  for (std::size_t step = 0; step < plan.state.steps.size(); ++step) {
    const tm::flex::StepDefinition& written = plan.definition.steps[step];
    const tm::flex::Progress& progress = plan.state.steps[step];
    steps.push_back("<td>" + text(written.name) + "<td>" + text(written.resource) + "<td>" +
                    std::to_string(progress.attempts) + "<td>" + text(describe_step(written, progress)));
  }
  std::vector<std::string> parameters;
  for (const auto& [name, value] : plan.state.parameters) {
    parameters.push_back("<td>" + text(name) + "<td>" +
                         (shows_parameters ? text(to_words(value)) : "<span class=note>hidden</span>"));
  }
  const std::string& reason = plan.state.decision.reason;
  return (reason.empty() ? "" : "<p>Why it rolls back: " + text(reason) + "\n") + "<div class=wide>" +
         draw_progress(plan) + "</div>\n" +
         table("Steps", "<th>Step<th>Resource<th>Attempts<th>State", steps, "flextx show") +
         table("Parameters", "<th>Name<th>Value", parameters, "flextx show") +
         (shows_parameters || parameters.empty()
              ? ""
              : "<p class=note>This page shows parameters, and errors that may quote them, only with " +
                    code("show_parameters = true") + " under " + code("[daemon]") + ".\n");
}

std::string way_back(const std::string& manager) {
  return "<nav><a href='?'>← All of " + escape(manager) + "</a></nav>\n";
}

}  // namespace

// A database may quote a value in part, or in another form. So looking for the values in an error would not
// do.
void hide_parameters(Overview& overview) {
  for (Item& item : overview.items) {
    if (!item.plan || item.plan->state.parameters.empty()) continue;
    tm::flex::PlanState& state = item.plan->state;
    for (auto& [name, value] : state.parameters) value = Value();
    std::vector<std::string> errors{state.decision.reason};
    if (!state.decision.reason.empty()) state.decision.reason = hidden_error;
    for (tm::flex::Progress& step : state.steps) {
      if (!step.error.empty()) errors.push_back(std::exchange(step.error, hidden_error));
    }
    // The longest first, as one may be a part of another.
    std::ranges::sort(errors, std::greater<>(), &std::string::size);
    for (const std::string& error : errors) {
      if (!error.empty()) boost::replace_all(item.reason, error, hidden_error);
    }
  }
}

std::string of_all(const std::string& manager, const Overview& overview) {
  const auto troubles =
      static_cast<std::size_t>(std::ranges::count_if(overview.items, &Item::needs_attention)) +
      overview.count_left_out(true);
  const std::string title = "flextx: " + manager;
  return head(title) + "<h1>" + escape(title) + "</h1>\n" + as_of(overview) +
         (troubles == 0 ? "<p class='banner good'>Nothing needs attention.</p>\n"
                        : "<p class='banner bad'>" + count_of(troubles, "thing needs", "things need") +
                              " attention. An id leads to more, and the runbook says what to do.</p>\n") +
         table_of_items(overview, true, "Needs attention") + table_of_items(overview, false, "Under way") +
         drawings(overview) + "</html>\n";
}

std::string of_one(const std::string& manager, const Overview& overview, const tm::TransactionId& id,
                   bool shows_parameters) {
  const std::vector<const Item*> items = overview.about(id);
  const auto plan = std::ranges::find_if(items, [](const Item* item) { return item->plan.has_value(); });
  const std::string name = base::shorten(first_known(items, name_of), longest_name);
  const std::string title =
      (plan == items.end() ? "Transaction " : "Plan ") + (name.empty() ? tm::to_short_text(id) : name);
  std::string html = head(title + " · flextx: " + manager) + way_back(manager) + "<h1>" + escape(title) +
                     "</h1>\n" + as_of(overview);
  for (const Item* item : items) {
    html += std::string("<p class='banner ") + tone_of(*item) + "'><b>" + to_string(item->kind) + ":</b> " +
            reason_of(*item) + "</p>\n";
  }
  html += facts(items, overview.now);
  if (plan != items.end()) html += details_of(*(*plan)->plan, shows_parameters);
  return html + table_of_branches(items) + "<p>" + code("flextx show " + tm::to_short_text(id)) +
         " also tells what it has locked, who is waiting, and what operators have done.\n</html>\n";
}

std::string of_none(const std::string& manager) {
  return head("flextx: " + manager) + way_back(manager) +
         "<p class=banner>Nothing unfinished has that id. It may have finished; " + code("flextx show ID") +
         " tells what the log still knows of it.</p>\n</html>\n";
}

}  // namespace flextx::cli::page
