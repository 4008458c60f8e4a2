#pragma once

#include <map>
#include <optional>
#include <set>
#include <sstream>
#include <string>
#include <vector>

#include "tests/simulation/ordering.hpp"
#include "tests/simulation/world/world.hpp"
#include "tm/log/decision_log.hpp"
#include "tm/recovery/recovery.hpp"

namespace flextx::test {

// Judges a run by what applications, servers and the operator can see. It never parses the
// log, so it holds for any protocol and any kind of log.
class Invariants {
 public:
  explicit Invariants(World& world) : world_(world) {}

  // One that these watch.
  Server& add_server(Dialect dialect);

  // The first one.
  const std::optional<std::string>& violation() const { return violation_; }

  // Returns the number by which the other methods, and the trace, know the transaction.
  std::size_t begun(const tm::TransactionId& id);
  // For a transaction of batches, which is known only from its first statement on.
  std::size_t work_of_batches(const tm::TransactionId& id);
  // Numbers a transaction or a batch as it begins.
  std::size_t new_attempt() { return attempts_++; }
  void keyed(std::size_t work, const std::string& key, std::size_t attempt) {
    works_[work].keys[key] = attempt;
  }
  // A "no" holds for the attempts that had begun when it was asked.
  void told_of_key(const std::string& key, bool has_committed, std::size_t first_later_attempt) {
    key_answers_.push_back({key, has_committed, first_later_attempt});
  }
  // Whether an operator or an administrator may have ended it against its decision.
  bool is_out_of_hand(std::size_t work) const {
    return works_[work].is_tampered() || works_[work].may_be_overruled;
  }
  // Empty if it is out of hand, or has left nothing to tell by.
  std::optional<bool> has_committed(std::size_t work) const;
  // One that it has written in, and that flextx can know not to have committed. Null if there is none.
  const ServerBranch* invisible_branch(std::size_t work) const;
  bool is_answered(std::size_t work) const { return works_[work].answer.has_value(); }
  // The transactions whose callers have been told that they committed.
  std::set<std::size_t> acknowledged() const;
  void wrote(std::size_t work, ServerBranch& branch);
  // The application asked for a rollback, or the timeout came before it asked for a commit.
  void doomed(std::size_t work);
  void asked_to_commit(std::size_t work);
  void asked_to_vote(const ServerBranch& branch);
  void agreed(const ServerBranch& branch, bool in_one_phase);
  void decided(const tm::TransactionId& id);
  void found_durable(const tm::TransactionId& id) { durable_.insert(id); }
  void attached(const tm::TransactionId& id, std::string_view host);
  void answered(std::size_t work, tm::Outcome outcome);
  void heard(const ServerBranch& branch, bool commit);
  void replayed(ServerBranch& original);
  void recovered(const tm::RecoveryReport& report);
  // The decision may have reached the log, or may not.
  void forced(const tm::OperatorAction& action);
  bool is_application_work(const tm::TransactionId& id) const {
    return std::ranges::count(works_, id, &Work::id) > 0;
  }
  void reported(const tm::Heuristic& heuristic);
  void is_a_plan(const tm::TransactionId& id) { plans_.insert(id); }
  // The heuristic outcomes of plans that an operator has read. Each has a step's name for its resource.
  const std::vector<tm::Heuristic>& reported_steps() const { return reported_steps_; }
  void belongs_to_another(const ServerBranch& branch) { strangers_.push_back(&branch); }
  void escaped(const std::exception& error) { violate("no exception escapes", error.what()); }

  // Once faults have stopped and recovery has run.
  void check_nothing_in_doubt();
  void check_no_file_has(std::string_view part_of_name);
  void check_no_rows();
  // Once the operator has read the heuristic outcomes, too.
  void check_outcomes();

  template <class... Words>
  void violate(const char* invariant, const Words&... words) {
    if (violation_) return;
    std::ostringstream text;
    ((text << '"' << invariant << "\" is broken: ") << ... << words);
    violation_ = text.str();
    world_.env.trace("VIOLATION", *violation_);
  }

 private:
  struct Work {
    tm::TransactionId id;
    bool is_of_batches = false;
    std::map<std::string, std::size_t> keys;  // each with its attempt
    std::vector<const ServerBranch*> writers;

    std::optional<bool> commits;  // as the first branch to hear anything heard it
    std::optional<tm::Outcome> answer;
    std::vector<std::string> reported;  // resources
    bool doomed = false;
    bool may_be_overruled = false;
    bool may_be_forced_blindly = false;
    const ServerBranch* outlived_helper = nullptr;  // which was rolled back before it had a decision
    std::shared_ptr<Ordering> ordering;
    std::vector<const ServerBranch*> overtaken;  // of its own process, and lost when it wrote beside them

    bool is_tampered() const;
  };

  struct KeyAnswer {
    std::string key;
    bool has_committed;
    std::size_t first_later_attempt;
  };

  bool has_decision(const Work& work) const;
  void helper_ends(const ServerBranch& helper);
  void check_turn(const ServerBranch& branch);
  void check_key(const KeyAnswer& answer);
  void check_answer(std::size_t number, tm::Outcome outcome);
  void check_overruled(const Work& work);
  void check_outcome(const Work& work, const ServerBranch& branch);
  Ordering& ordering(std::size_t work);
  void trace_branch(const ServerBranch& branch, std::string (Ordering::*event)(std::size_t));
  void require_enabled(std::size_t work, const std::string& early_event);

  World& world_;
  std::vector<Work> works_;
  std::vector<KeyAnswer> key_answers_;
  std::set<tm::TransactionId> durable_;
  std::set<tm::TransactionId> plans_;
  std::vector<tm::Heuristic> reported_steps_;

  std::vector<const ServerBranch*> strangers_;
  std::size_t attempts_ = 0;
  std::size_t unclaimed_rollbacks_ = 0;
  std::optional<std::string> violation_;
};

}  // namespace flextx::test
