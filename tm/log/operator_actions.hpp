// What operators have done by hand. Functions throw std::runtime_error.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "tm/log/decision_log.hpp"

namespace flextx::tm {

struct OperatorAction {
  // The values are stored.
  enum class Kind { commit, roll_back, forget, retry, make_vital, make_non_vital, abort };

  TransactionId subject;
  Kind kind = Kind::forget;
  base::Moment when{};
  std::string who;
  bool is_forced = false;
  std::string step;          // of a plan; or see branches()
  std::string compensation;  // to use from now on, with a retry
  // Why it did not take full effect, or nothing. A command has none until the plan's process has answered.
  std::optional<std::string> refusal;

  // Of a commit or a rollback.
  Decision decision() const { return kind == Kind::commit ? Decision::commit : Decision::abort; }
  // Those for which a decision is a heuristic outcome, or whose outcomes were forgotten.
  std::vector<std::string> branches() const;
  void add_branch(const std::string& name) { step += (step.empty() ? "" : " ") + name; }

  bool operator==(const OperatorAction&) const = default;
};

inline constexpr const char* unlogged_command =
    "it was carried out, but could not be logged, so a crash would undo it";
inline std::string reason_to_abort(const OperatorAction& command) {
  return "it was aborted by " + command.who;
}

enum class Register {
  history,   // see prune_history()
  commands,  // for whichever process runs the plan
};

void put_action(NoteStore& log, Register where, const OperatorAction& action);
// Adds a commit or a rollback to the history. False if the opposite has been forced.
bool put_decision(NoteStore& log, const OperatorAction& action);
// Writes again one that has been added so, with its refusal.
void update_decision(NoteStore& log, const OperatorAction& action);
void erase_action(NoteStore& log, Register where, const OperatorAction& action);
// The oldest first. Only those on subjects whose ids start so.
std::vector<OperatorAction> read_actions(NoteStore& log, Register where, std::string_view id_prefix = "");
OperatorAction decode_action(std::string_view bytes);

// Drops some of the actions that are over a year old. A forced decision stays for good, since a branch can
// come back with a server or a standby at any time.
void prune_history(NoteStore& log, base::Moment now);

// What operators have done to transactions. It reads each incarnation's actions once, and no others.
class History {
 public:
  explicit History(NoteStore& log) : log_(log) {}

  // The first decision that is forced on a transaction is final. Throws only if that very record is damaged.
  std::optional<OperatorAction> operator_decision_on(const TransactionId& id);
  // Whether the branch's heuristic outcome, or with no name any, has been forgotten since that moment.
  bool has_forgotten(const TransactionId& id, const std::string& branch, base::Moment since = {});

 private:
  // Empty if one of them cannot be read.
  const std::optional<std::vector<OperatorAction>>& of_incarnation(const Uuid& incarnation);

  NoteStore& log_;
  std::map<Uuid, std::optional<std::vector<OperatorAction>>> by_incarnation_;
};

}  // namespace flextx::tm
