#include "tm/flex/drawing.hpp"

#include <algorithm>
#include <array>
#include <vector>

#include "base/text.hpp"

namespace flextx::tm::flex {
namespace {

// Writes a graph in either notation. Ids must be letters and digits; labels may be any text.
class Canvas {
 public:
  enum class Shape { box, rounded, circle, plain };

  Canvas(Notation notation, const std::string& title);

  void node(const std::string& id, const std::vector<std::string>& label, Shape shape);
  void arrow(const std::string& from, const std::string& to, const std::string& label = "",
             bool dashed = false);
  void open_group(const std::string& id);
  void close_group();
  std::string finish() &&;

 private:
  std::string quote(const std::vector<std::string>& lines) const;
  void write(const std::string& line) { text_ += "  " + line + "\n"; }

  bool is_dot_;
  std::string text_;
};

Canvas::Canvas(Notation notation, const std::string& title) : is_dot_(notation == Notation::dot) {
  text_ = is_dot_ ? "digraph " + quote({title}) + " {\n  rankdir=LR;\n" : "flowchart LR\n";
}

// Both notations read entities in a label, so whatever could be taken for syntax or markup becomes one.
std::string Canvas::quote(const std::vector<std::string>& lines) const {
  const std::string_view special = is_dot_ ? "\"\\&" : "\"&<>#`|%\\$";
  std::string quoted;
  for (const std::string& line : lines) {
    quoted += quoted.empty() ? "\"" : (is_dot_ ? "\\n" : "<br>");
    for (const char c : line) {
      if (special.find(c) == std::string_view::npos) {
        quoted += static_cast<unsigned char>(c) < ' ' ? ' ' : c;
      } else if (is_dot_) {
        quoted += c == '&' ? "&amp;" : std::string{'\\', c};
      } else {
        quoted += "#" + std::to_string(c) + ";";
      }
    }
  }
  return quoted + '"';
}

void Canvas::node(const std::string& id, const std::vector<std::string>& label, Shape shape) {
  struct Look {
    const char* dot;
    const char* open;
    const char* close;
  };
  constexpr std::array<Look, 4> looks{{{"shape=box", "[", "]"},
                                       {"shape=box, style=rounded", "(", ")"},
                                       {"shape=circle, width=0.35, fixedsize=true", "((", "))"},
                                       {"shape=plaintext", "{{", "}}"}}};
  const Look& look = looks.at(static_cast<std::size_t>(shape));
  write(is_dot_ ? id + " [" + look.dot + ", label=" + quote(label) + "];"
                : id + look.open + quote(label) + look.close);
}

void Canvas::arrow(const std::string& from, const std::string& to, const std::string& label, bool dashed) {
  if (is_dot_)
    return write(from + " -> " + to + " [label=" + quote({label}) + (dashed ? ", style=dashed];" : "];"));
  write(from + (dashed ? " -.->" : " -->") + (label.empty() ? " " : "|" + quote({label}) + "| ") + to);
}

void Canvas::open_group(const std::string& id) {
  write(is_dot_ ? "subgraph cluster_" + id + " {" : "subgraph " + id + " [\" \"]");
}

void Canvas::close_group() { write(is_dot_ ? "}" : "end"); }

std::string Canvas::finish() && { return std::move(text_) + (is_dot_ ? "}\n" : ""); }

using Lines = std::vector<std::string>;
using Shape = Canvas::Shape;
using Kind = Condition::Kind;

std::string id_of(Node step) { return "s" + std::to_string(step); }

// ----- The plan

std::string describe_work(const Program& program, Node leaf) {
  const StepDefinition& written = program.written(leaf);
  if (program.is_signal(leaf)) return "waits for the signal " + written.signal;
  const std::optional<HttpRequest>& request = written.run.request;
  std::string where = written.resource.empty() ? "outside" : written.resource;
  if (request) where = request->method + " " + request->endpoint + request->path;
  if (!program.has_effect(leaf) || program.steps[leaf].only_reads) return where;
  if (program.is_irrevocable(leaf)) return where + ", cannot be undone";
  return where + (program.steps[leaf].held ? ", waits prepared" : ", compensated");
}

Lines describe(const Program& program, Node step) {
  const StepDefinition& written = program.written(step);
  Lines lines{written.name};
  if (!program.tree.is_group(step)) lines.push_back(describe_work(program, step));
  if (!written.for_each.empty()) lines.push_back("for each of " + written.for_each);
  if (written.closed) lines.emplace_back("closed");
  if (written.vital == false) lines.emplace_back("not vital");
  if (written.retry.times > 0)
    lines.push_back("retries: " +
                    (written.retries_forever() ? "for ever" : std::to_string(written.retry.times)));
  if (!written.when.empty()) lines.push_back("when " + written.when);
  if (!written.accept.empty()) lines.push_back("accept " + written.accept);
  return lines;
}

void draw_children(const Program& program, Node group, Canvas& canvas) {
  for (const Node step : program.tree.children(group)) {
    if (!program.tree.is_group(step)) {
      canvas.node(id_of(step), describe(program, step),
                  program.steps[step].held ? Shape::box : Shape::rounded);
      continue;
    }
    canvas.open_group("g" + std::to_string(step));
    canvas.node(id_of(step), describe(program, step), Shape::plain);
    draw_children(program, step, canvas);
    canvas.close_group();
  }
}

void draw_arrows(const Program& program, Node step, Canvas& canvas) {
  const StepTree& tree = program.tree;
  const StepDefinition& written = program.written(step);
  const auto order = [&](const std::string& text, const std::string& label, bool dashed) {
    if (text.empty()) return;
    const Expression expression = Expression::parse(text, Expression::Names::steps);
    const bool is_any = expression.kind == Expression::Kind::any;
    for (const std::string& name : expression.names())
      canvas.arrow(id_of(tree.find(name).value()), id_of(step), is_any ? label + " (any)" : label, dashed);
  };
  order(written.after_success, "success", false);
  order(written.after_failure, "failure", true);
  order(written.instead_of, "instead", true);
  for (const Node source : program.steps[step].reads) {
    if (tree.primary(source) != tree.primary(step))
      canvas.arrow(id_of(source), id_of(step), "results", false);
  }
}

// ----- The net

std::string formula(const Program& program, const Condition& condition) {
  constexpr std::array<const char*, 4> words{"begun", "S", "kept", "F"};
  if (condition.kind == Kind::occurs || condition.kind == Kind::never) {
    return (condition.kind == Kind::never ? "never " : "") +
           std::string(words.at(condition.event % words.size())) + "(" +
           program.tree.name(node_of(condition.event)) + ")";
  }
  const bool is_all = condition.kind == Kind::all;
  Lines parts;
  for (const Condition& operand : condition.operands) {
    // A failure says as much.
    const bool is_implied = is_all && operand.kind == Kind::never &&
                            condition.operands.front().kind == Kind::occurs &&
                            condition.operands.front().event == abort_of(node_of(operand.event));
    if (!is_implied) parts.push_back(formula(program, operand));
  }
  if (parts.size() < 2) return parts.empty() ? (is_all ? "true" : "false") : parts.front();
  return "(" + base::join(parts, is_all ? " and " : " or ") + ")";
}

// The steps of which any one's success makes the condition true. Empty if it is of another form.
Nodes successes_in(const Condition& condition) {
  if (condition.kind == Kind::occurs)
    return condition.event == prepare_of(node_of(condition.event)) ? Nodes{node_of(condition.event)}
                                                                   : Nodes{};
  Nodes all;
  for (const Condition& operand : condition.operands) {
    const Nodes some = successes_in(operand);
    if (some.empty() || condition.kind != Kind::any) return {};
    all.insert(all.end(), some.begin(), some.end());
  }
  return all;
}

struct Transition {
  std::set<Nodes> places;  // each named by the steps that put a token there
  Lines formula;

  void add(const Program& program, const Condition& condition) {
    if (condition.kind == Kind::all) {
      const auto is_token = [](const Condition& operand) { return !successes_in(operand).empty(); };
      if (condition.operands.empty() || std::ranges::any_of(condition.operands, is_token)) {
        for (const Condition& operand : condition.operands) add(program, operand);
        return;
      }
    }
    if (condition.kind == Kind::occurs && condition.event == begin_of(program.root())) return;
    Nodes producers = successes_in(condition);
    producers.empty() ? formula.push_back(flex::formula(program, condition))
                      : void(places.insert(std::move(producers)));
  }
};

}  // namespace

std::string_view to_string(Dependency kind) {
  constexpr std::array<std::string_view, 12> names{
      "commit",         "strong_commit",         "abort", "weak_abort", "termination",
      "exclusion",      "force_commit_on_abort", "begin", "serial",     "begin_on_commit",
      "begin_on_abort", "weak_begin_on_commit"};
  return names.at(static_cast<std::size_t>(kind));
}

std::string draw_plan(const Program& program, Notation notation) {
  const Definition& definition = program.definition;
  Canvas canvas(notation, definition.name);
  draw_children(program, program.root(), canvas);
  if (!definition.accept.empty()) canvas.node("accept", {"accept " + definition.accept}, Shape::plain);
  for (Node step = 0; step < program.root(); ++step) draw_arrows(program, step, canvas);
  for (const auto& [step, kind, on] : definition.dependencies) {
    canvas.arrow(id_of(program.tree.find(on).value()), id_of(program.tree.find(step).value()),
                 std::string(to_string(kind)), true);
  }
  return std::move(canvas).finish();
}

std::string draw_net(const Program& program, Notation notation) {
  std::vector<Transition> transitions(program.root());
  for (const Constraint& constraint : program.constraints) {
    const Node step = node_of(constraint.enable);
    if (step != program.root() && constraint.enable == begin_of(step))
      transitions[step].add(program, program.spelled_out(constraint.when));
  }
  Canvas canvas(notation, program.definition.name);
  std::vector<bool> leads_on(program.root());
  std::size_t places = 0;
  const auto place = [&](bool marked) {
    const std::string id = "p" + std::to_string(places++);
    canvas.node(id, {marked ? "\u25CF" : " "}, Shape::circle);
    return id;
  };
  for (Node step = 0; step < program.root(); ++step) {
    Lines& lines = transitions[step].formula;
    lines.insert(lines.begin(), program.tree.name(step));
    if (!program.written(step).when.empty()) lines.push_back(program.written(step).when);
    canvas.node(id_of(step), lines, Shape::box);
  }
  for (Node step = 0; step < program.root(); ++step) {
    if (transitions[step].places.empty()) canvas.arrow(place(true), id_of(step));
    for (const Nodes& producers : transitions[step].places) {
      const std::string id = place(false);
      for (const Node producer : producers) {
        canvas.arrow(id_of(producer), id);
        leads_on[producer] = true;
      }
      canvas.arrow(id, id_of(step));
    }
  }
  for (Node step = 0; step < program.root(); ++step) {
    if (!leads_on[step]) canvas.arrow(id_of(step), place(false));
  }
  return std::move(canvas).finish();
}

}  // namespace flextx::tm::flex
