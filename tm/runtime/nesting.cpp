#include "tm/runtime/nesting.hpp"

#include <algorithm>

namespace flextx::tm {
namespace {

using xa::Code;
using xa::Failure;
using xa::Savepoint;

constexpr std::size_t room_for_a_number = 8;

// Null for a foreign switch, on which each child has a branch of its own.
xa::Savepoints* savepoints_of(const RmConnection& connection) { return connection.capabilities().savepoints; }

}  // namespace

std::string Nesting::rollback_reason(std::size_t depth) const {
  for (const Level& level : std::span(levels_).first(depth + 1)) {
    if (!level.rollback_reason.empty()) return level.rollback_reason;
  }
  return "";
}

xa::DatabaseError Nesting::cause(std::size_t depth) const {
  for (const Level& level : std::span(levels_).first(depth + 1)) {
    if (!level.rollback_reason.empty()) return level.cause;
  }
  return {};
}

void Nesting::set_rollback_only(std::size_t depth, std::string reason, xa::DatabaseError cause) {
  Level& level = levels_.at(depth);
  if (!level.rollback_reason.empty()) return;
  level.rollback_reason = std::move(reason);
  level.cause = std::move(cause);
}

// After a failure to move between levels, it is not known which work belongs to which.
template <class Step>
void Nesting::or_set_rollback_only(const RmConnection& connection, Step step) try {
  step();
} catch (const Failure& failure) {
  set_rollback_only(0, with_name(connection.name(), failure.what()));
}

void Nesting::call(RmConnection& connection, xa::Call what, std::size_t depth) {
  const std::vector<Participant>& open = levels_.at(depth).open;
  const auto own = std::ranges::find(
      open, &connection, [](const Participant& participant) { return participant.connection.get(); });
  if (depth > 0 && own == open.end()) throw Failure(Code::protocol, "the child has no branch there");
  connection.submit(what, coordinator_.xid(id_, depth == 0 ? connection.name() : own->name));
  if (const Code code = connection.complete(); code != Code::ok) throw Failure(code, connection.error());
}

void Nesting::require_nestable(const RmConnection& connection) {
  if (connection.registers_dynamically())
    throw Failure(Code::protocol,
                  connection.name() + ": its switch registers dynamically, and so cannot nest");
  if (!connection.is_foreign() && savepoints_of(connection) == nullptr)
    throw Failure(Code::protocol, connection.name() + ": it has no savepoints, and so cannot nest");
  if (connection.is_foreign() && connection.name().size() > MAXBQUALSIZE - room_for_a_number)
    throw Failure(Code::protocol, connection.name() + ": to nest, its name must be at most 56 characters");
}

void Nesting::descend(const std::shared_ptr<RmConnection>& connection, std::size_t depth) {
  if (auto* const savepoints = savepoints_of(*connection))
    return savepoints->savepoint(Savepoint::set, depth);
  call(*connection, xa::Call::suspend, depth - 1);
  levels_[depth].open.push_back({name_branch(connection->name()), connection});
  call(*connection, xa::Call::start, depth);
}

void Nesting::begin_child(Connections connections) {
  if (depth() == deepest) throw Failure(Code::protocol, "transactions nest at most 64 deep");
  for (const auto& connection : connections) require_nestable(*connection);
  if (const base::Refusal refusal = check_child(connections))
    throw Failure(Code::rb_rollback, "the transaction can only roll back: " + *refusal);
  levels_.emplace_back();
  for (const auto& connection : connections)
    or_set_rollback_only(*connection, [&] { descend(connection, depth()); });
  if (rollback_reason(0).empty()) return;
  end_child(connections, Decision::abort);
  throw Failure(Code::rb_rollback, rollback_reason(0));
}

void Nesting::lead_in(const std::shared_ptr<RmConnection>& connection) {
  if (depth() == 0) return;
  or_set_rollback_only(*connection, [&] {
    require_nestable(*connection);
    for (std::size_t next = 1; next <= depth(); ++next) descend(connection, next);
  });
  if (!rollback_reason(0).empty()) throw Failure(Code::rb_rollback, rollback_reason(0));
}

base::Refusal Nesting::check_child(Connections connections) const {
  if (std::string reason = rollback_reason(depth()); !reason.empty()) return reason;
  for (const auto& connection : connections) {
    auto* const savepoints = savepoints_of(*connection);
    if (const auto error = savepoints != nullptr ? savepoints->pending_error() : base::Refusal())
      return with_name(connection->name(), *error);
  }
  return {};
}

bool Nesting::end_child(Connections connections, Decision decision) {
  const bool commits = decision == Decision::commit;
  for (const auto& connection : connections) {
    or_set_rollback_only(*connection, [&] {
      if (auto* const savepoints = savepoints_of(*connection))
        return savepoints->savepoint(commits ? Savepoint::release : Savepoint::roll_back, depth());
      if (commits) return call(*connection, xa::Call::end, depth());
      try {
        call(*connection, xa::Call::end_failed, depth());
      } catch (const Failure&) {  // Ignored: the rollback follows whatever this says.
      }
    });
  }
  Level child = std::move(levels_.back());
  levels_.pop_back();
  std::ranges::move(child.open, std::back_inserter(child.participants));
  if (commits) {
    std::ranges::move(child.participants, std::back_inserter(levels_.back().participants));
  } else {
    undo(std::move(child.participants));
  }
  for (const auto& connection : connections) {
    if (connection->is_foreign())
      or_set_rollback_only(*connection, [&] { call(*connection, xa::Call::resume, depth()); });
  }
  const bool is_sound = rollback_reason(0).empty();
  tell(child.observers, commits && is_sound ? Outcome::committed : Outcome::rolled_back);
  return is_sound;
}

void Nesting::hand_over(std::vector<Participant> participants, BranchSet& branch_set) const {
  for (Participant& participant : participants) {
    const Branch branch = participant.custom ? participant.custom->branch() : Branch{Branch::State::idle};
    branch_set.add(id_, std::move(participant), branch);
  }
}

void Nesting::undo(std::vector<Participant> participants) {
  BranchSet branch_set(coordinator_);
  hand_over(std::move(participants), branch_set);
  branch_set.deliver(Decision::abort, base::Duration::zero());
  for (const auto& [one, branch] : branch_set.report()) {
    if (branch.outcome.value_or(Outcome::rolled_back) != Outcome::rolled_back)
      set_rollback_only(0, "a child could not be undone: " + one.error);
  }
}

void Nesting::suspend(Connections connections) {
  for (const auto& connection : connections) {
    if (connection->registers_dynamically())
      throw Failure(Code::protocol,
                    connection->name() + ": its switch registers dynamically, and so cannot suspend");
  }
  is_suspended_ = true;
  for (const auto& connection : connections) {
    if (connection->is_foreign())
      or_set_rollback_only(*connection, [&] { call(*connection, xa::Call::suspend, depth()); });
  }
}

void Nesting::resume(Connections connections) {
  if (!std::exchange(is_suspended_, false)) return;
  for (const auto& connection : connections) {
    if (connection->is_foreign())
      or_set_rollback_only(*connection, [&] { call(*connection, xa::Call::resume, depth()); });
  }
}

void Nesting::observe(std::size_t depth, Observer observer) {
  levels_.at(depth).observers.push_back(std::move(observer));
}

// An observer may add others, and may begin and end children.
void Nesting::tell_before_commit() {
  for (std::size_t i = 0; i < levels_.front().observers.size() && rollback_reason(0).empty(); ++i) {
    try {
      if (const auto before = levels_.front().observers[i].before) before();
    } catch (const std::exception& error) {
      set_rollback_only(0, std::string("a callback before completion failed: ") + error.what());
    } catch (...) {
      set_rollback_only(0, "a callback before completion threw something that is not a std::exception");
    }
  }
}

void Nesting::tell(const std::vector<Observer>& observers, Outcome outcome) const {
  const auto complain = [this](const std::string& what) {
    coordinator_.report({base::Severity::warning, "failure",
                         "a callback after the end of transaction " + to_text(id_) + " threw: " + what,
                         to_text(id_)});
  };
  for (const Observer& observer : observers) {
    try {
      observer.after(outcome);
    } catch (const std::exception& error) {
      complain(error.what());
    } catch (...) {
      complain("something that is not a std::exception");
    }
  }
}

}  // namespace flextx::tm
