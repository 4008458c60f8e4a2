#include "tm/flex/lock_risks.hpp"

#include <algorithm>
#include <boost/algorithm/string/case_conv.hpp>
#include <map>
#include <sstream>

namespace flextx::tm::flex {
namespace {

constexpr std::size_t most_pairs = 200;

// A guess, which is enough for a warning: the words that follow those that bring in a table.
std::set<std::string> tables_in(const StepBody& work) {
  const std::set<std::string> introductions{"from", "into", "join", "update"};
  std::set<std::string> tables;
  for (const Statement& statement : work.statements) {
    std::string text = boost::to_lower_copy(statement.sql);
    std::ranges::replace_if(
        text, [](char c) { return std::string_view("(),;\"`").find(c) != std::string_view::npos; }, ' ');
    std::istringstream words(text);
    for (std::string last, word; words >> word; last = word) {
      if (introductions.contains(last) && word != "set" && word != "select") tables.insert(word);
    }
  }
  return tables;
}

// Empty if the two seem to have no lock in common.
std::string common_lock(const StepDefinition& a, const StepDefinition& b, std::optional<bool> one_writer,
                        const Question& question) {
  if (one_writer.value_or(false)) return question.if_one_writer;
  if (a.run.code || b.run.code) return "their code may touch the same rows";
  const std::set<std::string> tables = tables_in(a.run);
  for (const std::string& table : tables_in(b.run)) {
    if (tables.contains(table)) return "both use the table " + table;
  }
  return one_writer ? "" : question.if_not_known;
}

}  // namespace

LockRisks::LockRisks(const Program& program, const Question& question) : program_(program) {
  std::map<std::string, Nodes> users;
  for (Node step = 0; step < program.root(); ++step) {
    if (!program.is_outside(step)) users[program.written(step).resource].push_back(step);
  }
  std::size_t budget = 50 * most_pairs;
  for (const auto& [resource, steps] : users) {
    const auto one_writer = question.has_one_writer ? question.has_one_writer(resource) : std::nullopt;
    for (const Node holder : steps) {
      for (const Node waiter : steps) {
        if (!program.steps[holder].held) break;
        if (waiter == holder) continue;
        if (pairs_.size() == most_pairs || budget-- == 0) return;
        std::string cause =
            common_lock(program.written(holder), program.written(waiter), one_writer, question);
        if (!cause.empty()) pairs_.push_back({holder, waiter, std::move(cause)});
      }
    }
  }
}

void LockRisks::observe(const Marking& marking) {
  for (Pair& pair : pairs_) {
    const bool holds = marking.state(pair.holder) == StepState::succeeded && !marking.is_doomed(pair.holder);
    pair.is_possible |=
        holds && (marking.may_begin(pair.waiter) || marking.state(pair.waiter) == StepState::executing);
  }
}

std::vector<std::string> LockRisks::warnings() const {
  std::vector<std::string> found;
  std::set<std::pair<Node, Node>> told;
  for (const auto& [holder, waiter, cause, is_possible] : pairs_) {
    if (!is_possible || !told.insert(std::minmax(holder, waiter)).second) continue;
    found.push_back("'" + program_.tree.name(waiter) + "' may wait on locks that '" +
                    program_.tree.name(holder) + "' holds while it is prepared in " +
                    program_.written(holder).resource + ": " + cause +
                    "; make them one step, or let the first commit at once and be compensated");
  }
  return found;
}

}  // namespace flextx::tm::flex
