#pragma once

#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// A branch, on a connection or else of a custom participant.
struct Participant {
  std::string name;
  std::shared_ptr<RmConnection> connection;
  std::shared_ptr<CustomParticipant> custom;
  std::function<bool()> await_work;  // for a branch that is still working; false if it must not commit
};

// The coordinator's record of one branch. It makes the calls that the protocol's machines ask for.
class Enlistment : public Participant {
 public:
  Enlistment(Coordinator& coordinator, const BranchId& id, Participant participant)
      : Participant(std::move(participant)),
        transaction(id.transaction),
        xid(to_xid(id)),
        coordinator_(coordinator) {}

  // Whether send() returns before the answer has come. If not, make() has to be used.
  bool answers_later(Operation operation) const;
  void send(Operation operation);
  Reply receive(const Call& call, const Branch& branch);
  // Any call but Operation::decide, from start to end.
  Reply make(const Call& call, const Branch& branch);
  // Commits the last participant, and the record with it.
  xa::Code decide(CommitRecord record);
  // Gives up the connection if it would keep others from finishing the branch.
  void let_go() const;

  const TransactionId transaction;
  const xa::Xid xid;
  std::string prepare_token;
  std::string script;
  std::string_view label;   // for a heuristic outcome of a transaction that has no commit record
  std::string_view key;     // likewise
  std::string error;        // of the last call that failed
  xa::DatabaseError cause;  // likewise
  bool shares_connection = false;
  bool is_handed_over = false;  // to another thread, for phase two
  bool was_absent = false;      // the resource answered XAER_NOTA
  int protocol_errors = 0;      // in a row, by XAER_PROTO or XAER_INVAL, which waiting does not cure

 private:
  xa::Code complete();
  xa::Code await_answer();
  Reply make_on_connection(const Call& call);
  xa::Code replay();
  xa::Code record(Outcome outcome);

  Coordinator& coordinator_;
  CustomParticipant::Answer answer_;  // to a logical prepare, or to a custom participant's call
};

}  // namespace flextx::tm
