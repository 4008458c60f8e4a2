#include "cli/daemon/page.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "cli/plan_output.hpp"

namespace flextx::cli {
namespace {

constexpr std::size_t most_rows = 500;
constexpr std::size_t most_drawings = 20;
constexpr std::size_t longest_reason = 1000;

constexpr std::string_view head = R"(<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<meta http-equiv="refresh" content="10">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<style>
:root { color-scheme: light dark; --line: #8886; --good: #2e9e5b; --busy: #3b82d6; --held: #d49a1a; --bad: #dc4446 }
body { font: 15px/1.45 system-ui, sans-serif; margin: 2rem auto; max-width: 75rem; padding: 0 1rem }
h1 { font-size: 1.4rem; margin: 0 } h2 { font-size: 1.1rem; margin: 2rem 0 .5rem } h3 { font-size: 1rem; margin: 1.5rem 0 .3rem }
code, small, th { font-size: .82rem } small, th { opacity: .7 }
.banner { border-left: 4px solid var(--good); padding: .5rem .8rem; background: #8881 } .banner.bad { border-color: var(--bad) }
.wide { overflow-x: auto } table { border-collapse: collapse; width: 100% }
th, td { border-bottom: 1px solid var(--line); padding: .4rem .8rem .4rem 0; text-align: left; vertical-align: top; white-space: nowrap }
td:last-child { white-space: normal; overflow-wrap: anywhere; width: 100%; min-width: 20rem }
svg text { fill: currentColor; font-size: 13px } svg .name { font-weight: 600 }
svg path { fill: none; stroke: #888 } svg marker path { fill: #888 }
svg rect { --tone: #888; fill: var(--tone); fill-opacity: .15; stroke: var(--tone); stroke-width: 1.5 }
rect.good { --tone: var(--good) } rect.busy { --tone: var(--busy) } rect.held { --tone: var(--held) } rect.bad { --tone: var(--bad) }
</style>
)";

std::string table_of(const Overview& overview, bool needing_attention, std::string_view title) {
  std::string rows;
  std::size_t count = 0;
  for (const Item& item : overview.items) {
    if (item.needs_attention() != needing_attention || ++count > most_rows) continue;
    rows += "<tr><td><code>" + item.id_text() + "</code><td>" + to_string(item.kind) + "<td>" +
            (item.id ? to_words(item.age(overview.now)) : "") + "<td>" +
            escape(base::shorten(item.reason, longest_reason)) + "\n";
  }
  if (count == 0) return "";
  return std::string("<h2>").append(title) +
         "</h2>\n<div class=wide><table><tr><th>Id<th>Kind<th>Age<th>Reason\n" + rows + "</table></div>\n" +
         (count > most_rows ? "<p><code>flextx list</code> shows all " + std::to_string(count) + ".\n" : "");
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
    const PlanOutcome outcome = item->plan->state.decision.outcome;
    html += "<h3>" + escape(item->plan->definition.name) + " <small>" +
            (outcome == PlanOutcome::undecided
                 ? "undecided"
                 : (outcome == PlanOutcome::committed ? "committing" : "rolling back")) +
            " · " + item->id_text() + "</small></h3>\n<div class=wide>" + draw_progress(*item->plan) +
            "</div>\n";
  }
  return html;
}

}  // namespace

std::string escape(std::string_view text) {
  std::string safe;
  for (const char c : printable(std::string(text))) {
    const bool is_special = std::string_view("<>&\"'").find(c) != std::string_view::npos;
    is_special ? safe.append("&#").append(std::to_string(c)).append(";") : safe.append(1, c);
  }
  return safe;
}

std::string status_page(const std::string& manager, const Overview& overview) {
  const auto troubles =
      static_cast<std::size_t>(std::ranges::count_if(overview.items, &Item::needs_attention));
  const std::string title = "flextx: " + escape(manager);
  const std::string start = std::string(head).append("<title>");
  return start + title + "</title>\n<h1>" + title + "</h1>\n<small>As of " + to_words(overview.now) +
         "</small>\n" +
         (troubles == 0
              ? "<p class=banner>Nothing needs attention.</p>\n"
              : "<p class='banner bad'>" + count_of(troubles, "thing needs", "things need") +
                    " attention. <code>flextx show ID</code> tells more, and the runbook what to do.</p>\n") +
         table_of(overview, true, "Needs attention") + table_of(overview, false, "Under way") +
         drawings(overview) + "</html>\n";
}

}  // namespace flextx::cli
