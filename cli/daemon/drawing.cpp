#include "cli/daemon/drawing.hpp"

#include <algorithm>
#include <set>

#include "cli/daemon/html.hpp"

namespace flextx::cli::page {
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

}  // namespace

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

}  // namespace flextx::cli::page
