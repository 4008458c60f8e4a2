#pragma once

#include <optional>
#include <span>

#include "tm/protocol/branch.hpp"

namespace flextx::tm {

enum class Protocol {
  none,              // nobody wrote
  one_phase,         // a lone writer decides
  two_phase,         // the writers prepare, on their servers or logically, and the log decides
  last_participant,  // all but one do, and the commit of that one decides
};

// The cheapest protocol that is safe for these branches.
Protocol choose_protocol(std::span<const Branch> branches);

// Phase one: takes active branches to a decision. Pure: it is told events and returns the calls to make.
// When no call is left, either there is a decision or awaits_log() holds.
class Voting {
 public:
  // A step of a plan or a subordinate is only a part, so even a lone writer must not decide.
  enum class Scope { whole, part };

  explicit Voting(std::span<Branch> branches, Scope scope = Scope::whole)
      : branches_(branches), scope_(scope) {}

  Calls start();
  Calls on(const Reply& reply);
  // While votes are awaited: something other than a branch stands in the way of a commit.
  void veto() { object({{0, Operation::prepare}, xa::Code::rb_rollback}); }

  // Every vote was yes. A crash before the commit record is durable aborts, and a crash after it commits.
  bool awaits_log() const { return stage_ == Stage::logging; }
  void on(Durability durability);
  // Whether a write to the log makes the decision. If its result is unknown, the log has the last word.
  bool log_decides() const { return log_decides_; }

  Decision decision() const { return decision_.value(); }
  // The first reply that stood in the way of a commit.
  const std::optional<Reply>& objection() const { return objection_; }

 private:
  enum class Stage { ending, voting, deciding, logging, over };

  void on_ended(Branch& branch, const Reply& reply);
  void on_vote(Branch& branch, const Reply& reply);
  void on_logical_prepare(Branch& branch, const Reply& reply);
  void on_worked(Branch& branch, const Reply& reply);
  void on_one_phase(Branch& branch, const Reply& reply);
  void object(const Reply& reply);

  Calls ask(Stage stage, Calls calls);
  Calls ask_for_votes();
  Calls next_stage();
  Calls conclude(Decision decision);

  std::span<Branch> branches_;
  Scope scope_;
  Stage stage_ = Stage::ending;
  std::size_t unanswered_ = 0;
  bool log_decides_ = false;
  std::optional<Reply> objection_;
  std::optional<Decision> decision_;
};

}  // namespace flextx::tm
