// The parser of a plan's conditions, and all that is done with what it accepts.
#include "tests/fuzz/target.hpp"
#include "tm/flex/analysis.hpp"
#include "tm/flex/drawing.hpp"

namespace flextx::test::fuzz {
namespace {

namespace flex = tm::flex;
using flex::Expression;

int depth(const Expression& expression) {
  int deepest = 0;
  for (const Expression& operand : expression.operands) deepest = std::max(deepest, depth(operand));
  return deepest + 1;
}

void check_predicate(std::string_view input) try {
  const Expression parsed = Expression::parse(input, Expression::Names::values);
  require(depth(parsed) <= 40 * Expression::deepest_nesting, "the depth is bounded");
  const auto look_up = [](const std::string& name) {
    return name.size() % 2 == 1 ? Value(name.size()) : Value();
  };
  if (!parsed.holds(look_up)) return;
  require(!Expression::parse("not (" + std::string(input) + ")", Expression::Names::values).holds(look_up),
          "a predicate and its negation do not both hold");
} catch (const flex::BadExpression&) {  // Ignored: that is the way to refuse.
}

void check_plan(const std::string& input, std::size_t use) try {
  flex::Definition plan{"p"};
  for (const char* name : {"a", "b", "c"})
    plan.steps.push_back({.name = name, .resource = "db", .run = {{{"do"}}}, .vital = false});
  plan.in_turn = input.size() % 2 == 0;
  if (use == 0) plan.accept = input;
  if (use == 1) plan.steps[2].after_success = input;
  if (use == 2) plan.constraints.push_back({input, "commit(c)"});
  const flex::Program program(plan);
  require(!flex::analyze(program, {}).endings.empty(), "a plan that is accepted comes to an end");
  require(flex::draw_net(program, flex::Notation::dot).ends_with("}\n"), "it can be drawn");
} catch (const flex::Fault&) {  // Ignored: that is the way to refuse.
}

}  // namespace

std::vector<std::string> seeds() {
  return {"(a or b) and not c", "a and (b or not a)",
          "prepare(a) and not (abort(b) or begin(a)) or commit(b)",
          "hour >= 8 and :car.cost * -2 / (n + 1.5e3) <> 'it''s' or true"};
}

void check(std::string_view input) {
  check_predicate(input);
  for (std::size_t use = 0; use < 3; ++use) check_plan(std::string(input), use);
}

}  // namespace flextx::test::fuzz
