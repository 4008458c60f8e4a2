#include <algorithm>
#include <boost/algorithm/string/classification.hpp>
#include <boost/algorithm/string/split.hpp>
#include <flextx/core.hpp>

#include "base/text.hpp"
#include "cli/commands.hpp"
#include "tm/flex/drawing.hpp"
#include "tx_api/config/config.hpp"
#include "tx_api/plans/plan_file.hpp"

namespace flextx::cli {
namespace {

namespace flex = tm::flex;
using Names = std::vector<std::string>;

constexpr std::size_t most_lines_in_a_list = 20;

std::string to_tuple(const std::string& state) {
  std::string tuple;
  for (const char letter : state) tuple += {tuple.empty() ? '(' : ',', letter};
  return tuple + ")";
}

// The analysis needs no configuration, but one that is there tells which resources are SQLite.
flex::Question question_for(const Invocation& invocation, const api::CheckedPlan& plan) {
  flex::Question question;
  if (invocation.has("fail")) {
    Names names;
    boost::split(names, base::join(invocation.values("fail"), ","), boost::is_any_of(", "));
    std::erase(names, "");
    question.failing = plan.failure_pattern(names);
  }
  question.if_one_writer = "SQLite has one writer at a time";
  question.if_not_known = "it will if that is an SQLite file";
  try {
    question.has_one_writer = [all = invocation.settings().resources](const std::string& name) {
      const auto found = std::ranges::find(all, name, &tm::ResourceSettings::name);
      return found == all.end() ? std::nullopt : std::optional(found->driver.traits.single_writer);
    };
  } catch (const ConfigError&) {
    if (invocation.has("config")) throw;
  }
  return question;
}

void print_list(Output& output, const std::string& title, const Names& lines, bool all) {
  if (lines.empty()) return;
  output.line("\n" + title);
  const std::size_t shown = all ? lines.size() : std::min(lines.size(), most_lines_in_a_list);
  for (std::size_t i = 0; i < shown; ++i) output.line("  " + lines[i]);
  if (shown < lines.size())
    output.line("  and " + std::to_string(lines.size() - shown) + " more; --all lists them");
}

void print_endings(Output& output, const Analysis& analysis, const Invocation& invocation) {
  Names commits;
  Names rollbacks;
  Names kept_sets;
  output.start_list("endings");
  for (const auto& [state, is_commit, kept, undone, order] : analysis.endings) {
    const std::string undoing = undone.empty() ? "" : "undoes " + base::join(undone);
    if (is_commit) {
      commits.push_back(to_tuple(state) + "  keeps " + base::join(kept) + (undone.empty() ? "" : "; ") +
                        undoing);
      if (std::ranges::count(kept_sets, base::join(kept)) == 0) kept_sets.push_back(base::join(kept));
    } else {
      rollbacks.push_back(to_tuple(state) + (undone.empty() ? "" : "  ") + undoing);
    }
    output.append("endings", {{"state", state}, {"outcome", is_commit ? "committed" : "rolled_back"}});
    for (const auto& [key, names] : {std::pair("kept", &kept), {"undone", &undone}, {"order", &order}})
      output.extend_last("endings", key, *names);
  }
  const bool all = invocation.has("all");
  if (invocation.has("fail")) {
    const char* const decision =
        commits.empty() ? "rolls back" : (rollbacks.empty() ? "commits" : "may commit or roll back");
    output.line(std::string("\nUnder these failures the plan ") + decision + ".");
  }
  print_list(output, "A commit keeps one of these sets:", kept_sets, all);
  print_list(output, "Acceptable states that can be reached:", commits, all);
  if (invocation.has("fail")) print_list(output, "States in which it rolls back:", rollbacks, all);
}

void print_failures(Output& output, const Analysis& analysis, const Invocation& invocation) {
  Names lines;
  output.start_list("fatal_failures");
  for (const Names& set : analysis.fatal_failures) {
    lines.push_back(set.empty() ? "none at all" : base::join(set));
    output.append_list("fatal_failures", set);
  }
  print_list(output, "The smallest sets of failures that roll it back:", lines, invocation.has("all"));
  print_list(output, invocation.has("fail") ? "Steps that do not run then:" : "Steps that can never run:",
             analysis.never_run, true);
  print_list(output, "Warnings:", analysis.warnings, invocation.has("all"));
  output.set("never_run", analysis.never_run);
  output.set("warnings", analysis.warnings);
}

Exit draw(const Invocation& invocation, const flex::Program& program) {
  const auto notation = invocation.has("dot") ? flex::Notation::dot : flex::Notation::mermaid;
  std::string text =
      invocation.has("net") ? flex::draw_net(program, notation) : flex::draw_plan(program, notation);
  invocation.output.set("drawing", text);
  text.pop_back();
  invocation.output.line(text);
  return Exit::done;
}

}  // namespace

Exit analyze(const Invocation& invocation) {
  if (invocation.has("dot") && invocation.has("mermaid"))
    throw UsageError("choose one of --dot and --mermaid");
  const bool draws = invocation.has("dot") || invocation.has("mermaid");
  if (invocation.has("net") && !draws) throw UsageError("--net goes with --dot or --mermaid");
  const api::CheckedPlan plan = api::load_plan(invocation.arguments.front());
  if (draws) return draw(invocation, *plan.program);

  const Analysis analysis = flex::analyze(*plan.program, question_for(invocation, plan));
  Output& output = invocation.output;
  output.line("Plan " + plan.program->definition.name + ": " + std::to_string(analysis.states) +
              " states explored" +
              (analysis.complete
                   ? "."
                   : ". The analysis is incomplete: there are more, in other orders of the same steps."));
  output.line("A state gives (" + base::join(analysis.steps) +
              ") as Not started, Executing, Succeeded or Failed.");
  output.set("steps", analysis.steps);
  output.set("states", analysis.states);
  output.set_flag("complete", analysis.complete);
  print_endings(output, analysis, invocation);
  print_failures(output, analysis, invocation);

  const bool can_commit = std::ranges::any_of(analysis.endings, &Analysis::Ending::commits);
  if (can_commit || !analysis.complete || invocation.has("fail")) return Exit::done;
  output.error(plan.file + ": no acceptable state can be reached; its conditions contradict each other");
  return Exit::bad_input;
}

}  // namespace flextx::cli
