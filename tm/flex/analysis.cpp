#include "tm/flex/analysis.hpp"

#include <algorithm>
#include <boost/algorithm/string/case_conv.hpp>
#include <map>
#include <sstream>
#include <unordered_set>
#include <vector>

#include "tm/flex/marking.hpp"

namespace flextx::tm::flex {
namespace {

// A prepared step keeps its locks until the plan is decided, so a step that needs one of them waits in vain.
// This finds the pairs of steps to which that could happen, and those that keep locks while a signal is
// awaited.
class LockRisks {
 public:
  LockRisks(const Program& program, const Question& question);

  // A state that the plan can reach.
  void observe(const Marking& marking);
  std::vector<std::string> warnings() const;

 private:
  struct Pair {
    Node holder;
    Node waiter;
    std::string cause;  // empty if the waiter waits for a signal
    bool is_possible = false;
  };

  const Program& program_;
  std::vector<Pair> pairs_;
};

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

bool holds_locks(const Program& program, Node step) {
  return program.steps[step].held && !program.steps[step].only_reads;
}

LockRisks::LockRisks(const Program& program, const Question& question) : program_(program) {
  for (Node holder = 0; holder < program.root() && pairs_.size() < most_pairs / 2; ++holder) {
    if (!holds_locks(program, holder)) continue;
    for (const auto& [signal, waiter] : program.signals) pairs_.push_back({holder, waiter});
  }
  std::map<std::string, Nodes> users;
  for (Node step = 0; step < program.root(); ++step) {
    if (!program.is_outside(step)) users[program.written(step).resource].push_back(step);
  }
  std::size_t budget = 50 * most_pairs;
  for (const auto& [resource, steps] : users) {
    const auto one_writer = question.has_one_writer ? question.has_one_writer(resource) : std::nullopt;
    for (const Node holder : steps) {
      for (const Node waiter : steps) {
        if (!holds_locks(program, holder)) break;
        if (waiter == holder) continue;
        if (pairs_.size() >= most_pairs || budget-- == 0) return;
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
    if (cause.empty()) {
      found.push_back("'" + program_.tree.name(holder) + "' may stay prepared in " +
                      program_.written(holder).resource + ", with its locks, for as long as '" +
                      program_.tree.name(waiter) +
                      "' waits for its signal; give it a compensation, or let it begin after the signal");
      continue;
    }
    found.push_back("'" + program_.tree.name(waiter) + "' may wait on locks that '" +
                    program_.tree.name(holder) + "' holds while it is prepared in " +
                    program_.written(holder).resource + ": " + cause +
                    "; make them one step, or let the first commit at once and be compensated");
  }
  return found;
}

// One letter for each node: N, E, S or F, or else one of these.
using Key = std::string;
constexpr char dropped = 'D';
constexpr char cancelled = 'C';  // it failed, but not of itself
constexpr char declined = 'X';

Standing standing_of(char letter) {
  if (letter == dropped) return {StepState::succeeded, false, true};
  if (letter == declined) return {.declined = true};
  return {letter == cancelled ? StepState::failed : static_cast<StepState>(letter)};
}

bool never_holds(const std::optional<Expression>& when) try {
  return when && when->names().empty() && !when->holds(nullptr);
} catch (const BadExpression&) {
  return true;
}

class Exploration {
 public:
  Exploration(const Program& program, const Question& question)
      : program_(program),
        question_(question),
        risks_(program, question),
        is_watched_(program.root() + 1),
        sways_(program.root() + 1) {
    std::set<Event> seen;
    std::set<Event> seen_by_commits;
    for (const Constraint& constraint : program.constraints) {
      const Node target = node_of(constraint.enable);
      is_watched_[target] = is_watched_[target] ||
                            (constraint.enable != begin_of(target) && constraint.enable != commit_of(target));
      for (const Event event : program.events_in(constraint.when, seen))
        is_watched_[node_of(event)] = is_watched_[node_of(event)] || event == begin_of(node_of(event));
      if (constraint.enable != commit_of(target)) continue;
      for (const Event event : program.events_in(constraint.when, seen_by_commits)) {
        if (event == commit_of(node_of(event))) continue;
        for (const Node leaf : program.tree.leaves(node_of(event))) sways_[leaf] = true;
      }
    }
    for (Node step = 0; step < program.root(); ++step) {
      if (program.tree.is_group(step)) continue;
      leaves_.push_back(step);
      result_.steps.push_back(program.tree.name(step));
    }
  }

  Analysis run() && {
    const std::size_t bound = std::min(most_states, most_states_times_steps / program_.root());
    result_.complete = explore(bound, false);
    // A large plan is mostly many orders of the same events, so one order still tells a good deal.
    if (!result_.complete) explore(bound, true);
    conclude();
    return std::move(result_);
  }

 private:
  struct State {
    const Key* key;
    std::size_t parent;
    std::optional<Node> ended;  // by the transition that led here
  };

  enum class Move { begin, succeed, fail, decline };

  bool explore(std::size_t bound, bool in_written_order) {
    seen_.clear();
    states_.clear();
    states_.push_back({&*seen_.emplace(program_.root(), 'N').first, 0});
    for (std::size_t at = 0; at < states_.size(); ++at) {
      if (states_.size() > bound) return false;
      ++result_.states;
      expand(at, in_written_order);
    }
    return true;
  }

  void expand(std::size_t at, bool in_written_order) {
    const Key& key = *states_[at].key;
    std::vector<Standing> standings;
    std::ranges::transform(key, std::back_inserter(standings), standing_of);
    Marking marking(program_, standings);
    if (marking.is_doomed(program_.root())) return end(at, marking, std::nullopt);
    const auto kept = marking.selection();
    kept ? end(at, marking, kept) : risks_.observe(marking);

    for (Node step = 0; step < program_.root(); ++step) {
      // A step that was under way can get in before the decision, which matters only if it sways that.
      if (kept && !sways_[step]) continue;
      const std::vector<Move> possible = moves(marking, step);
      for (const Move move : possible) {
        Key next = after(marking, key, step, move);
        const bool ends = move == Move::succeed || move == Move::fail;
        if (const auto [known, is_new] = seen_.insert(std::move(next)); is_new)
          states_.push_back({&*known, at, ends ? std::optional(step) : std::nullopt});
      }
      if (!possible.empty() &&
          (in_written_order || states_.size() * program_.root() > most_states_times_steps))
        return;
    }
  }

  // Only a time limit ends the retries of a step that has no end to them.
  bool can_fail(Node step) const {
    if (!program_.written(step).retries_forever()) return true;
    for (Node above = program_.tree.parent(step); above != program_.root();
         above = program_.tree.parent(above)) {
      if (program_.written(above).timeout.count() > 0) return true;
    }
    return program_.definition.timeout.count() > 0;
  }

  // As in the paper's net, a step fires in one move, unless it is watched.
  std::vector<Move> moves(const Marking& marking, Node step) const {
    const bool is_group = program_.tree.is_group(step);
    if (marking.may_begin(step)) {
      if (never_holds(program_.steps[step].when)) return {Move::decline};
      if (is_group || is_watched_[step]) return {Move::begin};
    } else if (is_group || marking.state(step) != StepState::executing) {
      return {};
    }
    const auto& failing = question_.failing;
    std::vector<Move> possible;
    if ((!failing || !failing->contains(step)) && marking.may_succeed(step))
      possible.push_back(Move::succeed);
    const bool is_to_fail = failing ? failing->contains(step) : can_fail(step);
    if (is_to_fail && marking.may_fail(step)) possible.push_back(Move::fail);
    return possible;
  }

  Key after(Marking marking, Key key, Node step, Move move) const {
    marking.take_news();
    if (move != Move::decline) marking.begin(step);
    if (move == Move::succeed && marking.may_succeed(step)) marking.succeed(step);
    if (move == Move::fail || move == Move::decline) marking.give_up(step);
    if (move == Move::fail) key[step] = 'F';
    if (move == Move::decline) key[step] = declined;
    for (const Node changed : marking.take_news()) {
      char& letter = key[changed];
      const StepState state = marking.state(changed);
      if (letter == 'F' || letter == declined) continue;
      letter = state == StepState::failed ? cancelled : static_cast<char>(state);
      if (state == StepState::succeeded && marking.is_doomed(changed)) letter = dropped;
    }
    return key;
  }

  void end(std::size_t at, const Marking& marking, const std::optional<std::vector<bool>>& kept) {
    Analysis::Ending ending{.commits = kept.has_value()};
    Nodes failures;
    for (const Node leaf : leaves_) {
      const StepState state = marking.state(leaf);
      ending.state += static_cast<char>(state);
      if (state != StepState::not_started) have_run_.insert(leaf);
      if ((*states_[at].key)[leaf] == 'F') failures.push_back(leaf);
      if (state != StepState::succeeded) continue;
      const bool is_kept = kept && (*kept)[leaf];
      (is_kept ? ending.kept : ending.undone).push_back(program_.tree.name(leaf));
      if (!is_kept && program_.is_irrevocable(leaf)) left_standing_.insert(leaf);
    }
    for (std::size_t back = at; back != 0; back = states_[back].parent) {
      if (const auto step = states_[back].ended) ending.order.push_back(program_.tree.name(*step));
    }
    std::ranges::reverse(ending.order);
    if (!kept) fatal_.insert(std::move(failures));
    endings_.try_emplace({!kept, std::ranges::count(ending.state, 'F'), ending.undone.size(),
                          ending.order.size(), rank(ending.state)},
                         std::move(ending));
  }

  // So that a state in which earlier steps have succeeded comes first.
  static std::string rank(std::string state) {
    std::ranges::replace(state, 'S', 'A');
    return state;
  }

  void conclude() {
    for (auto& [order, ending] : endings_) result_.endings.push_back(std::move(ending));
    list_fatal_failures();
    for (const Node leaf : leaves_) {
      if (result_.complete && !have_run_.contains(leaf))
        result_.never_run.push_back(program_.tree.name(leaf));
    }
    result_.warnings = risks_.warnings();
    for (const Node leaf : left_standing_) {
      result_.warnings.push_back(
          "'" + program_.tree.name(leaf) +
          "' has no compensation, and may have happened when the plan has to undo it; give "
          "it one, or let it begin after every step that can fail");
    }
    if (!question_.failing && fatal_.contains({}))
      result_.warnings.emplace_back(
          "the plan can roll back although no step fails; a step that runs only after a failure should not "
          "be vital");
  }

  void list_fatal_failures() {
    std::vector<Nodes> sets(fatal_.begin(), fatal_.end());
    std::ranges::stable_sort(sets, {}, &Nodes::size);
    std::vector<Nodes> smallest;
    for (const Nodes& set : sets) {
      const auto is_part = [&](const Nodes& smaller) { return std::ranges::includes(set, smaller); };
      if (std::ranges::any_of(smallest, is_part)) continue;
      smallest.push_back(set);
      auto& names = result_.fatal_failures.emplace_back();
      for (const Node step : set) names.push_back(program_.tree.name(step));
    }
  }

  const Program& program_;
  const Question& question_;
  LockRisks risks_;
  std::vector<bool> is_watched_;  // something can tell its beginning from its end
  std::vector<bool> sways_;       // its having run at all can keep another step from being kept
  Nodes leaves_;

  std::unordered_set<Key> seen_;
  std::vector<State> states_;

  // The commits first, and among them those with the least failure and waste.
  std::map<std::tuple<bool, std::ptrdiff_t, std::size_t, std::size_t, std::string>, Analysis::Ending>
      endings_;
  std::set<Nodes> fatal_;
  std::set<Node> have_run_;
  std::set<Node> left_standing_;  // irrevocable, and not kept in some ending
  Analysis result_;
};

}  // namespace

Analysis analyze(const Program& program, const Question& question) {
  return Exploration(program, question).run();
}

}  // namespace flextx::tm::flex
