#include "cli/daemon/page.hpp"

#include <algorithm>
#include <set>

#include "base/text.hpp"

namespace flextx::cli {
namespace {

using tm::flex::Node;
using tm::flex::Program;

constexpr std::size_t most_steps = 200;
constexpr std::size_t longest_label = 24;
constexpr std::size_t box_width = 190;
constexpr std::size_t box_height = 48;
constexpr std::size_t column_width = box_width + 46;
constexpr std::size_t row_height = box_height + 16;

// The steps that wait for this one to end, directly or by way of groups.
std::set<Node> successors(const Program& program, Node leaf) {
  std::set<Node> found;
  std::set<std::size_t> seen;
  for (std::vector<std::size_t> open{Program::end_vertex(leaf)}; !open.empty();) {
    const std::size_t vertex = open.back();
    open.pop_back();
    for (const std::size_t next : program.followers[vertex]) {
      const Node node = next / 2;
      const bool is_leaf = program.is_step_vertex(next) && !program.tree.is_group(node);
      if (!is_leaf && seen.insert(next).second) open.push_back(next);
      if (is_leaf && next == Program::start_vertex(node)) found.insert(node);
    }
  }
  return found;
}

const char* tone_of(const tm::flex::Progress& step) {
  using tm::flex::Effect;
  if (step.retry_failures > 0 || step.standing.state == StepState::failed) return "bad";
  if (step.effect == Effect::held) return "held";
  if (step.standing.state == StepState::executing) return "busy";
  return step.standing.state == StepState::succeeded && step.effect != Effect::undone ? "good" : "idle";
}

struct Box {
  std::set<Node> successors;
  std::size_t column = 0;
  std::size_t row = 0;

  std::size_t x() const { return 2 + (column * column_width); }
  std::size_t y() const { return 2 + (row * row_height); }
};

std::map<Node, Box> lay_out(const Program& program) {
  std::map<Node, Box> boxes;
  for (Node step = 0; step < program.root(); ++step) {
    if (!program.tree.is_group(step) && !program.written(step).withdrawn)
      boxes[step].successors = successors(program, step);
  }
  for (auto& [step, box] : boxes)
    std::erase_if(box.successors, [&](Node next) { return !boxes.contains(next); });
  // A plan has no cycle, so this comes to rest.
  for (bool has_moved = true; std::exchange(has_moved, false);) {
    for (const auto& [step, box] : boxes) {
      for (const Node next : box.successors) {
        has_moved |= boxes[next].column <= box.column;
        boxes[next].column = std::max(boxes[next].column, box.column + 1);
      }
    }
  }
  std::map<std::size_t, std::size_t> heights;
  for (auto& [step, box] : boxes) box.row = heights[box.column]++;
  return boxes;
}

std::string point(std::size_t x, std::size_t y) { return std::to_string(x) + " " + std::to_string(y) + " "; }

std::string attributes(std::size_t x, std::size_t y) {
  return " x=" + std::to_string(x) + " y=" + std::to_string(y);
}

// One that skips a column runs in the gap below its row, clear of the boxes.
std::string arrow(const Box& from, const Box& to) {
  const std::size_t left = from.x() + box_width;
  const std::size_t start = from.y() + (box_height / 2);
  const std::size_t end = to.y() + (box_height / 2);
  constexpr std::size_t gap = column_width - box_width;
  const auto curve = [](std::size_t x, std::size_t y1, std::size_t y2) {
    return "C" + point(x + (gap / 2), y1) + point(x + (gap / 2), y2) + point(x + gap - 2, y2);
  };
  const std::size_t lane = from.y() + ((box_height + row_height) / 2);
  const std::string way =
      to.column == from.column + 1
          ? curve(left, start, end)
          : curve(left, start, lane) + "L" + point(to.x() - gap, lane) + curve(to.x() - gap, lane, end);
  return "<path marker-end='url(#tip)' d='M" + point(left, start) + way + "'/>";
}

// For an element's text, or an attribute's value in double quotes.
std::string escape(std::string_view text) {
  std::string safe;
  for (const char c : printable(std::string(text))) {
    const bool is_special = std::string_view("<>&\"'").find(c) != std::string_view::npos;
    is_special ? safe.append("&#").append(std::to_string(c)).append(";") : safe.append(1, c);
  }
  return safe;
}

// An SVG element with a box for each step, from left to right in their order.
std::string draw_progress(const tm::codec::StoredPlan& plan) try {
  if (plan.definition.steps.size() > most_steps)
    return "It has too many steps to draw; see <code>flextx show</code>.";
  const Program program(plan.definition);
  const std::map<Node, Box> boxes = lay_out(program);
  std::string shapes;
  std::size_t width = 0;
  std::size_t height = 0;
  for (const auto& [step, box] : boxes) {
    const tm::flex::StepDefinition& written = program.written(step);
    const std::string state = describe_step(written, plan.state.steps[step]);
    for (const Node next : box.successors) shapes += arrow(box, boxes.at(next));
    shapes += "<g><title>" + escape(written.name + ": " + state) +
              "</title><rect class=" + tone_of(plan.state.steps[step]) + attributes(box.x(), box.y()) +
              " width=" + std::to_string(box_width) + " height=" + std::to_string(box_height) +
              " rx=6 /><text class=name" + attributes(box.x() + 10, box.y() + 20) + ">" +
              escape(base::shorten(written.name, longest_label - 4)) + "</text><text" +
              attributes(box.x() + 10, box.y() + 38) + ">" +
              escape(base::shorten(state.substr(0, state.find(':')), longest_label)) + "</text></g>\n";
    width = std::max(width, box.x() + box_width + 2);
    height = std::max(height, box.y() + row_height);
  }
  return "<svg role=img aria-label='The steps of the plan' width=" + std::to_string(width) +
         " height=" + std::to_string(height) +
         "><marker id=tip markerWidth=8 markerHeight=8 refX=7 refY=4 orient=auto><path d='M1 1L7 4L1 "
         "7Z'/></marker>\n" +
         shapes + "</svg>";
} catch (const std::runtime_error& error) {
  return escape(error.what());
}

// ----- The page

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
