// What an operator does by hand. An action gets its time when it is recorded. Besides the exceptions below,
// each function throws std::runtime_error if the log fails.
#pragma once

#include "tm/engine/admin/overview.hpp"
#include "tm/engine/engine.hpp"

namespace flextx::tm::admin {

// The request names what is not there.
class BadInput : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// The request is sound, and is not carried out.
class Refused : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// The items about that id. Throws BadInput if there are none.
std::vector<const Item*> require_unfinished(const Overview& overview, const TransactionId& id);

struct Resolution {
  bool is_finished = false;
  bool is_heuristic = false;        // the log has outcomes that the operator must look at, and then forget
  std::vector<std::string> errors;  // from the branches that did not take the decision from this command
  std::string shortfall;            // how it has not, or may not have, ended as the decision says
};

// Gives a transaction of a dead process the commit or rollback that the action names, and finishes it.
Resolution resolve(Coordinator& coordinator, RecoverySource& source, OperatorAction action);
// Erases a transaction's heuristic outcomes, and returns how many there were.
std::size_t forget(Coordinator& coordinator, OperatorAction action);
// Makes room for a new action in the history. Never throws.
void tidy_history(Coordinator& coordinator);

struct Answer {
  base::Refusal refusal;
  bool is_certain = true;  // or else the command may have taken effect all the same
};

// The command goes through the log to the process that runs the plan. If there is none, this process takes
// the plan over.
Answer command_plan(Engine& engine, OperatorAction command);

// For the plan with that key, or that find_unfinished() finds. Returns its id. Throws SignalRefused as well.
TransactionId send_signal(Engine& engine, const std::string& plan, flex::Signal signal);

struct Recovered {
  RecoveryReport report;
  std::vector<PlanReport> plans;  // that were taken over
};

// Recovers, and runs the plans of dead processes for as long as `patience`. `on_wait` hears now and then what
// a plan waits for, and how much time is left.
Recovered recover_by_hand(Engine& engine, base::Duration patience,
                          const std::function<void(const std::string&, base::Duration)>& on_wait);

// What `flextx doctor` looks at, and what `flextx init` creates.
using Findings = std::vector<xa::Finding>;

// Whether the log can be written, kept and read. A log directory that does not exist is not created.
Findings inspect_log(const Settings& settings);
Findings inspect_resource(const ResourceSettings& settings, const xa::Limits& limits);
Findings inspect_endpoint(const EndpointSettings& endpoint, const xa::Limits& limits);
Findings inspect_peer(const Settings& settings, const remote::Peer& peer);
Findings inspect_listener(const Settings& settings);

// For a command that must not create the log. Throws BadInput if there is none.
void require_log(const Settings& settings);

// The statements that create flextx's tables there. Does no I/O.
std::vector<std::string> schema_of(const ResourceSettings& resource);
// The statements that give the user the least that flextx needs there. Does no I/O. Throws BadInput for a
// name that cannot be a user's.
std::vector<std::string> grants_of(const ResourceSettings& resource, const std::string& user);
// Returns why each table is still missing that only some programs need. Throws std::runtime_error if the
// configuration needs one that cannot be made.
std::vector<std::string> create_tables(Coordinator& coordinator, const ResourceSettings& resource);

}  // namespace flextx::tm::admin
