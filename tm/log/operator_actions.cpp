#include "tm/log/operator_actions.hpp"

#include <algorithm>
#include <iterator>
#include <sstream>

#include "tm/log/archive.hpp"

namespace flextx::tm {
namespace codec {

void fields(auto& io, Is<OperatorAction> auto& x) {
  io(x.subject.incarnation, x.subject.sequence, x.kind, x.when, x.who, x.is_forced, x.step, x.compensation,
     x.refusal);
}

}  // namespace codec

namespace {

std::string_view note_kind(Register where) { return where == Register::history ? "act" : "order"; }

std::string name_of(const OperatorAction& action) {
  return to_text(action.subject)
      .append(1, '.')
      .append(std::to_string(action.when.time_since_epoch().count()));
}

// Of the decisions that are forced at one time, only one can get this name.
std::string name_of_first(const TransactionId& subject) { return to_text(subject) + ".0"; }

bool is_forced_decision(const OperatorAction& action) {
  return action.is_forced && action.kind <= OperatorAction::Kind::roll_back;
}

std::optional<OperatorAction> read_first(NoteStore& log, const TransactionId& subject) {
  std::vector<OperatorAction> actions = read_actions(log, Register::history, name_of_first(subject));
  return actions.empty() ? std::nullopt : std::optional(std::move(actions.front()));
}

bool add_first(NoteStore& log, const OperatorAction& action) {
  return log.add_note(note_kind(Register::history), name_of_first(action.subject),
                      codec::Writer()(action).take());
}

}  // namespace

std::vector<std::string> OperatorAction::branches() const {
  std::istringstream names(step);
  return {std::istream_iterator<std::string>(names), {}};
}

void put_action(NoteStore& log, Register where, const OperatorAction& action) {
  log.put_note(note_kind(where), name_of(action), codec::Writer()(action).take());
}

bool put_decision(NoteStore& log, const OperatorAction& action) {
  if (action.is_forced && !read_first(log, action.subject) && add_first(log, action)) return true;
  if (read_first(log, action.subject).value_or(action).kind != action.kind) return false;
  put_action(log, Register::history, action);
  return true;
}

void update_decision(NoteStore& log, const OperatorAction& action) {
  const std::optional<OperatorAction> first = read_first(log, action.subject);
  const bool is_first = first && first->when == action.when && first->who == action.who;
  log.put_note(note_kind(Register::history), is_first ? name_of_first(action.subject) : name_of(action),
               codec::Writer()(action).take());
}

void erase_action(NoteStore& log, Register where, const OperatorAction& action) {
  log.erase_note(note_kind(where), name_of(action));
}

OperatorAction decode_action(std::string_view bytes) {
  OperatorAction action;
  codec::Reader{bytes}(action);
  if (action.kind < OperatorAction::Kind::commit || action.kind > OperatorAction::Kind::abort)
    throw base::Malformed("an operator's act was recorded by a newer flextx");
  return action;
}

std::vector<OperatorAction> read_actions(NoteStore& log, Register where, std::string_view id_prefix) {
  std::vector<OperatorAction> actions;
  for (const auto& [name, bytes] : log.notes(note_kind(where), id_prefix))
    actions.push_back(decode_action(bytes));
  std::ranges::stable_sort(actions, {}, &OperatorAction::when);
  return actions;
}

void prune_history(NoteStore& log, base::Moment now) {
  constexpr std::chrono::days retention(366);
  std::size_t allowance = 100;  // each takes a sync
  for (const OperatorAction& action : read_actions(log, Register::history)) {
    if (action.when + retention > now || allowance == 0) return;
    if (is_forced_decision(action)) continue;
    erase_action(log, Register::history, action);
    --allowance;
  }
}

const std::optional<std::vector<OperatorAction>>& History::of_incarnation(const Uuid& incarnation) {
  const auto [actions, is_new] = by_incarnation_.try_emplace(incarnation);
  try {
    if (is_new) actions->second = read_actions(log_, Register::history, to_text(incarnation));
  } catch (const std::runtime_error&) {  // Ignored: the callers then ask for no more than they need.
  }
  return actions->second;
}

std::optional<OperatorAction> History::operator_decision_on(const TransactionId& id) {
  const std::optional<std::vector<OperatorAction>>& actions = of_incarnation(id.incarnation);
  if (!actions) return read_first(log_, id);
  const auto found = std::ranges::find_if(*actions, [&](const OperatorAction& action) {
    return action.subject == id && is_forced_decision(action);
  });
  return found == actions->end() ? std::nullopt : std::optional(*found);
}

// An action of release 1.0 names no branch. One that cannot be read lets the outcome come back, which is the
// safe side.
bool History::has_forgotten(const TransactionId& id, const std::string& branch, base::Moment since) {
  const std::optional<std::vector<OperatorAction>>& actions = of_incarnation(id.incarnation);
  return actions && std::ranges::any_of(*actions, [&](const OperatorAction& action) {
           return action.subject == id && action.kind == OperatorAction::Kind::forget &&
                  action.when >= since &&
                  (branch.empty() || std::ranges::count(action.branches(), branch) > 0);
         });
}

}  // namespace flextx::tm
