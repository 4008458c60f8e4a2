// The words of the commit protocol: a branch's state, what the machines ask for, and what they are told.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "xa/code.hpp"
#include "xa/extension.hpp"

namespace flextx::tm {

// What phase one decided. It is unknown when the deciding write or commit went unanswered.
enum class Decision { commit, abort, unknown };

// What became of a branch, or of a whole transaction. The values are stored.
enum class Outcome { committed = 1, rolled_back = 2, mixed = 3, hazard = 4 };

const char* to_string(Outcome outcome);
Outcome intended_outcome(Decision decision);

struct Branch {
  enum class State {
    active,              // associated with the application's thread
    idle,                // ended and not prepared: it cannot outlive its connection
    prepared,            // has not been told the decision
    logically_prepared,  // is not prepared, but has its marker, and its statements can be logged
    needs_replay,        // had prepared logically, and may or may not have committed
    maybe_prepared,      // may have been told, or may not even be prepared
    vanished,            // was gone before it had been told
    needs_fate,          // is listed no longer, and the resource has yet to say how it ended
    heuristic,           // ended against the decision, and the log does not say so yet
    forgettable,         // completed heuristically, and waits for xa_forget
    unconfirmed,         // acknowledged the commit, and may still come back as prepared
    finished,
  };

  // How a writer takes part, unless it can commit in one phase.
  enum class CommitMode {
    prepares,
    always_prepares,     // it has no one-phase commit, so it needs a logged decision even if it is alone
    prepares_logically,  // Coordinator Logical Log
    decides,             // the last participant: it holds the log, so its commit carries the decision
  };

  State state = State::active;
  xa::Role role = xa::Role::writer;
  std::optional<Outcome> outcome;  // empty until known, and for a branch that changed nothing
  bool remembered = false;         // whether the resource keeps a heuristic outcome until xa_forget
  CommitMode mode = CommitMode::prepares;
  bool is_working = false;  // its last statements leave with its vote, and their results are still to come

  // Takes in one of the XA_HEUR* results.
  void complete_heuristically(xa::Code code, Decision decision);
};

// A branch that has not heard the decision yet counts as following it.
Outcome combined_outcome(Decision decision, std::span<const Branch> branches);

enum class Operation {
  end,
  end_failed,
  prepare,
  logical_prepare,
  await_work,
  decide,  // add the decision to the branch, then commit it in one phase
  commit_one_phase,
  commit,
  recommit,  // evict the connection that prepared the branch, then commit
  replay,
  rollback,
  inquire,  // ask for the branch's fate
  record,   // write the branch's heuristic outcome to the log
  forget,
};

struct Call {
  std::size_t branch;
  Operation operation;

  bool operator==(const Call&) const = default;
};

// Calls that go out together.
using Calls = std::vector<Call>;

struct Reply {
  Call call;
  xa::Code code;
  xa::Fate fate = xa::Fate::gone;  // the answer to Operation::inquire
  bool may_be_delivered = false;   // by another process, so the branch's absence is no surprise
};

// The result of forcing a commit decision to the log.
enum class Durability {
  durable,
  not_written,
  unknown,  // the write or the sync failed, and the record may be there or not
};

// Whose transaction this one is a part of.
struct Superior {
  std::string peer;    // empty for the manager that drives the gateway switch
  std::string branch;  // what the superior calls the part

  auto operator<=>(const Superior&) const = default;
};

// A commit decision, as logged. Under presumed abort there is no other kind. With a superior it is only a
// prepare record, which counts as a decision if and when the superior says so.
struct CommitRecord {
  struct Participant {
    std::string resource;  // the name of the branch
    std::string prepare_token;
    // The statements of a logical branch, whose prepare token starts with its place in the order of commits.
    std::string script;

    bool operator==(const Participant&) const = default;
  };

  struct Finished {
    std::string resource;
    std::optional<Outcome> outcome;  // empty if it is not known

    bool operator==(const Finished&) const = default;
  };

  std::uint64_t sequence = 0;
  std::vector<Participant> participants;
  std::optional<Superior> superior;
  std::vector<Finished> finished;  // no longer among the participants, and kept for the operator
  // Only so that an operator can tell what the transaction is. Either may be empty.
  std::string label;
  std::string key;

  bool operator==(const CommitRecord&) const = default;
};

}  // namespace flextx::tm
