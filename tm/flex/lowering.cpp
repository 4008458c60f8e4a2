#include <algorithm>
#include <map>
#include <span>

#include "base/text.hpp"
#include "sql/scanner.hpp"
#include "tm/flex/program.hpp"
#include "tm/flex/uses.hpp"

namespace flextx::tm::flex {
namespace {

using EventOf = Event (*)(Node);

// Adds to a program's abbreviations.
class Abbreviator {
 public:
  explicit Abbreviator(Program& program) : program_(program) {}

  Event add(Abbreviation abbreviation) {
    program_.abbreviations.push_back(std::move(abbreviation));
    return program_.first_abbreviation() + static_cast<Event>(program_.abbreviations.size() - 1);
  }

  // That the event occurs for any of the first `count` steps for which the name stands.
  Condition any_of_first(std::size_t count, Node step, EventOf event_of) {
    if (count == 1) return occurs(event_of(step));
    std::vector<Event>& prefixes = prefixes_[event_of(step)];
    while (prefixes.size() < count) {
      const Node member = program_.tree.with_contingents(step)[prefixes.size()];
      const auto earlier = prefixes.empty() ? std::nullopt : std::optional(prefixes.back());
      prefixes.push_back(add({occurs(event_of(member)), earlier, Condition::Kind::any}));
    }
    return occurs(prefixes[count - 1]);
  }

 private:
  Program& program_;
  std::map<Event, std::vector<Event>> prefixes_;  // by the primary step's event
};

// What a step's name means in a condition. It stands for the step or for any that takes its place.
class Terms {
 public:
  // In the conditions of a contingent step, its primary's name stands only for those that come before it.
  Terms(const StepTree& tree, Abbreviator& abbreviator, Node subject)
      : tree_(tree), abbreviator_(abbreviator), subject_(subject) {}

  Condition began(Node step) const { return any(step, begin_of); }
  Condition succeeded(Node step) const { return any(step, prepare_of); }
  Condition failed(Node step) const { return all_of({any(step, abort_of), negate(succeeded(step))}); }
  Condition kept(Node step) const { return any(step, commit_of); }
  // It has succeeded, or never will.
  Condition resolved(Node step) const { return any_of({succeeded(step), negate(succeeded(step))}); }
  // ACTA's "does not abort".
  Condition stands(Node step) const { return any_of({kept(step), negate(began(step))}); }

  using Term = Condition (Terms::*)(Node) const;

  // Of an expression over steps, with one term for a name and another for a name under `not`. Throws Fault.
  Condition of(const Expression& expression, Place place, Term plain, Term negated) const;
  Condition of(const Expression& expression, Place place, Term term) const {
    return of(expression, place, term, term);
  }
  // Of an expression over events, such as "prepare(a) and not begin(b)". Only a commit can wait for the
  // decision, so in the conditions of other events commit(a) is a's success.
  Condition of_events(const Expression& expression, Place place, bool for_commit) const;

 private:
  using Leaf = std::function<Condition(const Expression&, bool negated)>;

  Condition any(Node step, EventOf event_of) const;
  Condition translate(const Expression& expression, Place place, bool negated, const Leaf& leaf) const;

  const StepTree& tree_;
  Abbreviator& abbreviator_;
  Node subject_;
};

using Form = Expression::Kind;

// Null if the word is not begin, prepare, commit or abort.
EventOf event_named(std::string_view word) {
  if (word == "begin") return begin_of;
  if (word == "prepare") return prepare_of;
  if (word == "commit") return commit_of;
  return word == "abort" ? abort_of : nullptr;
}

Condition Terms::any(Node step, EventOf event_of) const {
  const Nodes& members = tree_.with_contingents(step);
  const bool is_own_primary = step != subject_ && step == tree_.primary(subject_);
  const auto end =
      is_own_primary ? std::lower_bound(members.begin() + 1, members.end(), subject_) : members.end();
  return abbreviator_.any_of_first(static_cast<std::size_t>(end - members.begin()), step, event_of);
}

Condition Terms::translate(const Expression& expression, Place place, bool negated, const Leaf& leaf) const {
  if (expression.kind == Form::negation)
    return negate(translate(expression.operands.front(), place, !negated, leaf));
  if (expression.kind != Form::all && expression.kind != Form::any) return leaf(expression, negated);
  std::vector<Condition> operands;
  operands.reserve(expression.operands.size());
  for (const Expression& operand : expression.operands)
    operands.push_back(translate(operand, place, negated, leaf));
  return expression.kind == Form::all ? all_of(std::move(operands)) : any_of(std::move(operands));
}

Condition Terms::of(const Expression& expression, Place place, Term plain, Term negated) const {
  return translate(expression, place, false, [&](const Expression& leaf, bool is_negated) {
    if (leaf.kind != Form::name) {
      tree_.fail(place,
                 "'" + std::string(place.key) +
                     "' takes steps' names with and, or, not and parentheses; compare values in 'when'");
    }
    return (this->*(is_negated ? negated : plain))(tree_.require(leaf.text, place));
  });
}

Condition Terms::of_events(const Expression& expression, Place place, bool for_commit) const {
  return translate(expression, place, false, [&](const Expression& leaf, bool negated) {
    const auto event_of = leaf.kind == Form::call ? event_named(leaf.text) : nullptr;
    if (event_of == nullptr)
      tree_.fail(place, "an event is begin(step), prepare(step), commit(step) or abort(step)");
    const Node step = tree_.require(leaf.operands.front().text, place);
    if (event_of == abort_of) return failed(step);
    if (event_of == begin_of) return began(step);
    // Leaving a step out must never be what lets another stay, or there would be no one set to keep.
    return event_of == commit_of && for_commit && !negated ? kept(step) : succeeded(step);
  });
}

// A guess, which the database then checks.
bool is_plain_query(const Statement& statement) {
  const auto has = [&](const char* words) { return base::mentions(statement.sql, words); };
  const sql::Token first = sql::significant_token_from(statement.sql, 0, {});
  const bool is_query =
      first.is("select") || (first.is("with") && !has("insert") && !has("update") && !has("delete"));
  return is_query && !has("for update") && !has("for share") && !has("share mode") && !has("_lock") &&
         !has("notify");
}

using Names = Expression::Names;

class Lowering {
 public:
  explicit Lowering(Program& program)
      : program_(program),
        definition_(program.definition),
        tree_(program.tree),
        abbreviator_(program),
        needs_(root()) {}

  std::vector<Relation> run() && {
    choose_held_steps();
    if (definition_.reaches_outside()) note_readers();
    for (Node step = 0; step < root(); ++step) {
      lower_role(step);
      lower_orders(step);
      lower_uses(step);
      note_signal(step);
    }
    for (Node node = 0; node <= root(); ++node) {
      if (tree_.is_group(node)) lower_acceptance(node);
    }
    for (std::size_t i = 0; i < definition_.dependencies.size(); ++i) lower_dependency(i);
    for (std::size_t i = 0; i < definition_.constraints.size(); ++i) lower_constraint(i);
    list_dispensable_steps();
    return std::move(relations_);
  }

 private:
  Node root() const { return tree_.root(); }
  Terms terms(Node subject) { return {tree_, abbreviator_, subject}; }

  Expression parse(const std::string& text, Place place, Names names = Names::steps) const try {
    return Expression::parse(text, names);
  } catch (const BadExpression& error) {
    tree_.fail(place, "cannot read '" + std::string(place.key) + "': " + error.what());
  }

  void add(Condition when, Event enable, bool waits = true) {
    const Node node = node_of(enable);
    if (node != root() && enable == prepare_of(node)) program_.steps[node].gated = true;
    program_.constraints.push_back({std::move(when), enable, waits});
  }

  // What holds for a step holds for those that take its place.
  void constrain(Condition when, EventOf event_of, Node step, bool waits = true) {
    const Nodes& members = tree_.with_contingents(step);
    if (members.size() > 1) when = occurs(abbreviator_.add({std::move(when)}));
    for (const Node member : members) {
      add(when, event_of(member), waits);
      if (event_of == commit_of) note_needs(member);
    }
  }

  // The constraint that was added last may ask for other steps to be kept with this one.
  void note_needs(Node step) { needs_[step].push_back(program_.constraints.size() - 1); }

  // ----- Which steps wait prepared

  bool any_held(Node step) const {
    return std::ranges::any_of(tree_.leaves(step), [&](Node leaf) { return program_.steps[leaf].held; });
  }

  // True if that is news.
  bool hold(Node leaf, const std::string& why) {
    if (!program_.has_effect(leaf)) return false;
    if (program_.is_outside(leaf)) {
      tree_.fail(of_step(leaf, "resource"),
                 "it has to wait prepared, " + why +
                     ", and without a resource it cannot; give it one, or let it " +
                     "commit at once and be compensated");
    }
    return !std::exchange(program_.steps[leaf].held, true);
  }

  void choose_held_steps() {
    for (Node step = 0; step < root(); ++step) {
      if (tree_.is_group(step)) continue;
      const StepDefinition& written = program_.written(step);
      // A message, once it is sent, cannot be taken back.
      const bool may_be_message =
          written.run.request || (program_.is_outside(step) && written.retries_forever());
      if (written.compensate.empty() && !may_be_message) hold(step, "having no compensation");
      for (Node above = tree_.parent(step); above != root(); above = tree_.parent(above)) {
        if (program_.written(above).closed) hold(step, "being in a closed group");
      }
    }
    for (bool changed = true; changed;) {
      changed = false;
      for (std::size_t i = 0; i < definition_.dependencies.size(); ++i) {
        const auto [step, on, place] = relation(i);
        const Dependency kind = definition_.dependencies[i].kind;
        if ((kind != Dependency::commit && kind != Dependency::termination) || !any_held(on)) continue;
        for (const Node leaf : tree_.leaves(step)) changed |= hold(leaf, "to commit after one that does");
      }
    }
  }

  // Prepared for days, even a query would take a slot or a connection, and keep its tables from being
  // altered.
  void note_readers() {
    for (Node step = 0; step < root(); ++step) {
      const StepBody& work = program_.written(step).run;
      program_.steps[step].only_reads =
          program_.steps[step].held && !work.code && std::ranges::all_of(work.statements, is_plain_query);
    }
  }

  // ----- xTrans: the tree and the roles

  void lower_role(Node step) {
    const Node parent = tree_.parent(step);
    add(occurs(begin_of(parent)), begin_of(step));
    // The plan's own fate is for the scheduler to weigh, as a user may yet settle for part of it.
    if (parent != root()) {
      add(occurs(commit_of(parent)), commit_of(step));
      add(any_of({occurs(prepare_of(step)), never(prepare_of(step))}), prepare_of(parent));
    }
    const Node primary = tree_.primary(step);
    if (primary != step) add(negate(terms(step).succeeded(primary)), begin_of(step));
    if (program_.written(step).withdrawn) add(any_of({}), begin_of(step));
  }

  void lower_acceptance(Node group) {
    const auto demand = [&](Condition condition, Nodes alternatives, std::optional<Event> met = {}) {
      if (group == root())
        program_.demands.push_back({program_.constraints.size(), std::move(alternatives), met});
      add(std::move(condition), commit_of(group));
    };
    for (const Node child : tree_.children(group)) {
      if (tree_.primary(child) == child && program_.is_vital(child)) demand(terms(group).kept(child), {});
    }
    const std::string& text = group == root() ? definition_.accept : program_.written(group).accept;
    if (text.empty()) return;
    const Place place = group == root() ? Place{.key = "accept"} : of_step(group, "accept");
    const Expression accept = parse(text, place);
    const bool is_list = accept.kind == Form::all;
    for (const Expression& part : is_list ? std::span(accept.operands) : std::span(&accept, 1)) {
      Condition condition = terms(root()).of(part, place, &Terms::kept, &Terms::succeeded);
      Nodes named;
      bool only_keeps_leaves = true;
      std::set<Event> abbreviations;
      for (const Event event : program_.events_in(condition, abbreviations)) {
        const Node step = node_of(event);
        if (!tree_.is_within(step, group))
          tree_.fail(place, "'" + tree_.name(step) + "' is not among its descendants");
        if (event == commit_of(step)) named.push_back(step);
        only_keeps_leaves &= event == commit_of(step) && !tree_.is_group(step);
      }
      std::optional<Event> met;
      if (only_keeps_leaves && group == root())
        met = abbreviator_.add({terms(root()).of(part, place, &Terms::succeeded)});
      program_.alternatives.insert(program_.alternatives.end(), named.begin(), named.end());
      demand(std::move(condition), std::move(named), met);
    }
    std::set<Node> seen;
    if (definition_.in_turn) lower_turns(accept, place, all_of({}), seen);
  }

  // A step waits its turn where it is first named.
  void lower_turns(const Expression& expression, Place place, const Condition& turn, std::set<Node>& seen) {
    if (expression.kind == Form::name) {
      const Node step = tree_.require(expression.text, place);
      if (seen.insert(step).second) constrain(turn, begin_of, step);
    }
    if (expression.kind != Form::all && expression.kind != Form::any) return;
    Event own_turn = abbreviator_.add({turn});
    for (const Expression& operand : expression.operands) {
      lower_turns(operand, place, occurs(own_turn), seen);
      if (expression.kind == Form::any)
        own_turn = abbreviator_.add({negate(terms(root()).of(operand, place, &Terms::succeeded)), own_turn});
    }
  }

  // ----- Flex: the success and failure orders, and the external predicates

  void lower_orders(Node step) {
    const StepDefinition& written = program_.written(step);
    if (!written.after_success.empty()) {
      const Place place = of_step(step, "after_success");
      const Expression order = parse(written.after_success, place);
      constrain(terms(step).of(order, place, &Terms::succeeded), begin_of, step);
      constrain(terms(step).of(order, place, &Terms::kept, &Terms::succeeded), commit_of, step);
    }
    if (!written.after_failure.empty()) {
      const Place place = of_step(step, "after_failure");
      const Expression order = parse(written.after_failure, place);
      constrain(terms(step).of(order, place, &Terms::failed), begin_of, step);
      for (const std::string& name : order.names())
        relations_.push_back({step, tree_.require(name, place), place});
    }
    if (!written.when.empty())
      program_.steps[step].when = parse(written.when, of_step(step, "when"), Names::values);
  }

  void note_signal(Node step) {
    const std::string& signal = program_.written(step).signal;
    if (!signal.empty() && !program_.signals.emplace(signal, step).second)
      tree_.fail(of_step(step, "signal"),
                 "an earlier step waits for that signal, which counts once; rename one");
  }

  void note_use(Node step, Node source, const std::string& column) {
    const bool is_own = tree_.primary(source) == tree_.primary(step);
    // Its own rows are for its compensation, and do not concern the steps that may take its place.
    if (is_own && column == rows_result) return void(program_.steps[step].columns.insert(column));
    const bool is_by_row =
        !program_.written(step).for_each.empty() && (is_own || source == source_of_rows(program_, step));
    const Program::Step& known = program_.steps[source];
    if (column != rows_result && (is_by_row ? known.columns : known.single).contains(column)) return;
    for (const Node member : tree_.with_contingents(source)) {
      program_.steps[member].columns.insert(column);
      if (!is_by_row) program_.steps[member].single.insert(column);
    }
  }

  // To use a step's result is to follow its success, unless the user's own orders say otherwise.
  void lower_uses(Node step) {
    const std::set<std::pair<Node, std::string>> used = results_used(program_, step);
    if (used.empty()) return;
    std::set<std::string> ordered;
    for (const Node author : {step, tree_.primary(step)}) {
      for (const auto* text :
           {&program_.written(author).after_success, &program_.written(author).after_failure}) {
        if (text->empty()) continue;
        const std::string_view key =
            text == &program_.written(author).after_success ? "after_success" : "after_failure";
        for (std::string& name : parse(*text, of_step(author, key)).names()) ordered.insert(std::move(name));
      }
    }
    Nodes& reads = program_.steps[step].reads;
    for (const auto& [source, column] : used) {
      note_use(step, source, column);
      if (!reads.empty() && reads.back() == source) continue;
      reads.push_back(source);
      if (tree_.primary(source) == tree_.primary(step)) continue;
      const Terms own = terms(step);
      const bool optional = ordered.contains(tree_.name(source));
      add(optional ? own.resolved(source) : own.succeeded(source), begin_of(step));
      add(any_of({own.kept(source), negate(own.succeeded(source))}), commit_of(step));
      note_needs(step);
    }
  }

  // ----- ACTA, and the user's own constraints

  Relation relation(std::size_t index) const {
    const DependencyDefinition& dependency = definition_.dependencies[index];
    const Place place{Place::Part::dependency, index, "on"};
    const Relation found{tree_.require(dependency.step, {place.part, index, "step"}),
                         tree_.require(dependency.on, place), place};
    if (found.step == found.on) tree_.fail(place, "'" + dependency.on + "' cannot depend on itself");
    return found;
  }

  void lower_dependency(std::size_t index) {
    const auto [step, on, place] = relations_.emplace_back(relation(index));
    const Terms term = terms(step);
    switch (definition_.dependencies[index].kind) {
      case Dependency::termination: constrain(term.resolved(on), abort_of, step); [[fallthrough]];
      case Dependency::commit: return order_commits(step, on);
      case Dependency::strong_commit: return constrain(term.kept(step), commit_of, on);
      case Dependency::weak_abort:
        // A step that waits prepared has not committed yet, however late the other aborts.
        if (!any_held(step)) return constrain(negate(term.failed(on)), prepare_of, step, false);
        [[fallthrough]];
      case Dependency::abort: return constrain(term.stands(on), commit_of, step);
      case Dependency::exclusion: return constrain(negate(term.succeeded(on)), prepare_of, step);
      case Dependency::force_commit_on_abort:
        return add(any_of({term.stands(on), term.kept(step)}), commit_of(root()));
      case Dependency::begin: return constrain(term.began(on), begin_of, step);
      case Dependency::serial:
        return constrain(any_of({term.succeeded(on), term.failed(on)}), begin_of, step);
      case Dependency::begin_on_commit:
        constrain(term.kept(on), commit_of, step);
        return constrain(term.succeeded(on), begin_of, step);
      case Dependency::begin_on_abort: return constrain(term.failed(on), begin_of, step);
      case Dependency::weak_begin_on_commit: return constrain(term.resolved(on), begin_of, step);
    }
    tree_.fail(place, "the dependency is of an unknown kind");
  }

  void order_commits(Node step, Node on) {
    const Nodes earlier = tree_.leaves(on);
    for (const Node leaf : tree_.leaves(step)) {
      add(terms(step).resolved(on), prepare_of(leaf));
      Nodes& after = program_.steps[leaf].commits_after;
      std::ranges::copy_if(earlier, std::back_inserter(after),
                           [&](Node one) { return program_.steps[one].held; });
    }
  }

  void lower_constraint(std::size_t index) {
    const ConstraintDefinition& constraint = definition_.constraints[index];
    const Place target{Place::Part::constraint, index, "enable"};
    const Expression enable = parse(constraint.enable, target);
    const EventOf event_of = enable.kind == Form::call ? event_named(enable.text) : nullptr;
    if (event_of == nullptr) tree_.fail(target, "'enable' takes one event, such as begin(step)");
    const Node step = tree_.require(enable.operands.front().text, target);
    const Place place{Place::Part::constraint, index, "when"};
    const Condition when = terms(step).of_events(parse(constraint.when, place), place, event_of == commit_of);
    constrain(when, event_of, step);
  }

  void list_dispensable_steps() {
    Nodes& alternatives = program_.alternatives;
    std::ranges::sort(alternatives, std::greater());
    alternatives.erase(std::unique(alternatives.begin(), alternatives.end()), alternatives.end());
    std::set<Node> seen(alternatives.begin(), alternatives.end());
    std::set<Event> abbreviations;
    for (Nodes rest = alternatives; !rest.empty();) {
      const Node step = rest.back();
      rest.pop_back();
      rest.insert(rest.end(), tree_.children(step).begin(), tree_.children(step).end());
      for (const std::size_t constraint : std::exchange(needs_[step], {})) {
        for (const Event event : program_.events_in(program_.constraints[constraint].when, abbreviations)) {
          const Node needed = node_of(event);
          if (event != commit_of(needed) || !seen.insert(needed).second) continue;
          program_.prerequisites.push_back(needed);
          rest.push_back(needed);
        }
      }
    }
  }

  Program& program_;
  const Definition& definition_;
  const StepTree& tree_;
  Abbreviator abbreviator_;
  std::vector<std::vector<std::size_t>> needs_;  // by step: the constraints that may keep others with it
  std::vector<Relation> relations_;
};

}  // namespace

std::vector<Relation> lower(Program& program) { return Lowering(program).run(); }

}  // namespace flextx::tm::flex
