#pragma once

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "tm/runtime/branch_set.hpp"

namespace flextx::tm {

// A volatile participant: it hears of the end of a level, and is never logged.
struct Observer {
  std::function<void()> before;  // a commit of the top level, which it prevents by throwing
  std::function<void(Outcome)> after;
};

// A transaction's top level and its open children, with what belongs to each. On a built-in resource a child
// is a savepoint. On a foreign switch it is a flat branch of its own, as in Open DECdtm. A child that commits
// passes all that it has to its parent.
class Nesting {
 public:
  using Connections = std::span<const std::shared_ptr<RmConnection>>;

  static constexpr std::size_t deepest = 64;

  Nesting(Coordinator& coordinator, const TransactionId& id)
      : coordinator_(coordinator), id_(id), levels_(1) {}

  // Of the innermost open level. The top level's is zero.
  std::size_t depth() const { return levels_.size() - 1; }

  // Why that level cannot commit, or nothing.
  std::string rollback_reason(std::size_t depth) const;
  // Of the statement whose failure is that reason, if there is one.
  xa::DatabaseError cause(std::size_t depth) const;
  void set_rollback_only(std::size_t depth, std::string reason, xa::DatabaseError cause = {});

  // Both throw xa::Failure. lead_in() is for a connection whose branch has only just started.
  void begin_child(Connections connections);
  void lead_in(const std::shared_ptr<RmConnection>& connection);
  // Whether the innermost child may commit.
  base::Refusal check_child(Connections connections) const;
  // False if that has left the top level only a rollback.
  bool end_child(Connections connections, Decision decision);

  // For the branches on foreign switches, which are tied to their thread. Throws xa::Failure.
  void suspend(Connections connections);
  void resume(Connections connections);
  bool is_suspended() const { return is_suspended_; }

  // A name for a further branch on that resource, or of that kind.
  std::string name_branch(const std::string& resource) { return resource + "." + std::to_string(++names_); }
  void add(std::size_t depth, Participant participant) {
    levels_.at(depth).participants.push_back(std::move(participant));
  }
  // The custom participants, and the foreign branches of the children that have committed.
  std::span<const Participant> participants(std::size_t depth) const {
    return levels_.at(depth).participants;
  }
  void hand_participants_to(BranchSet& branch_set) {
    hand_over(std::exchange(levels_.front().participants, {}), branch_set);
  }

  void observe(std::size_t depth, Observer observer);
  void tell_before_commit();
  void tell_end(Outcome outcome) { tell(std::exchange(levels_.front().observers, {}), outcome); }

 private:
  struct Level {
    std::string rollback_reason;
    xa::DatabaseError cause;
    std::vector<Participant> open;  // a child's own branches on foreign switches
    std::vector<Participant> participants;
    std::vector<Observer> observers;
  };

  static void require_nestable(const RmConnection& connection);
  void descend(const std::shared_ptr<RmConnection>& connection, std::size_t depth);
  void call(RmConnection& connection, xa::Call what, std::size_t depth);
  void hand_over(std::vector<Participant> participants, BranchSet& branch_set) const;
  void undo(std::vector<Participant> participants);
  void tell(const std::vector<Observer>& observers, Outcome outcome) const;
  template <class Step>
  void or_set_rollback_only(const RmConnection& connection, Step step);

  Coordinator& coordinator_;
  const TransactionId id_;
  std::vector<Level> levels_;
  std::size_t names_ = 0;
  bool is_suspended_ = false;
};

}  // namespace flextx::tm
