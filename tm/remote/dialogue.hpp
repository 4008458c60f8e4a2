// The superior's side of a transaction that spans services.
#pragma once

#include <memory>

#include "tm/remote/peers.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::tm::remote {

// A transaction's branch on another service. As in a polarised dialogue of OSI TP, the two take turns: while
// a call is unanswered there is no other call, and no commit.
class Dialogue final : public CustomParticipant {
 public:
  // Returns the token. It and end_call() throw std::runtime_error, and after that nothing has changed.
  static std::string begin_call(Transaction& transaction, const Peers& peers, const std::string& peer,
                                Kind kind);
  // Refuses a reply that is not the callee's, or that reports a failure. Then only a rollback is left.
  static base::Refusal end_call(Transaction& transaction, const std::string& peer, std::string_view reply);
  // Of the failure of the call to that peer that ended last.
  static Cause cause_of_failure(Transaction& transaction, const std::string& peer);

  // For recovery, with a participant of a logged decision.
  static std::shared_ptr<Dialogue> resume(Coordinator& coordinator, const Peers& peers,
                                          const TransactionId& id,
                                          const CommitRecord::Participant& participant);

  Dialogue(Coordinator& coordinator, const Peers& peers, const TransactionId& id, const std::string& name);

  Answer send(xa::Call call) override;
  Branch branch() const override;
  std::string prepare_token() const override { return to_prepare_token(last_.subordinate); }
  base::Refusal unfinished_business() const override;

  bool is_unreachable() const override { return !was_answered_; }

 private:
  static Dialogue* find(Transaction& transaction, const std::string& peer, bool (Dialogue::*is_it)() const);
  bool awaits_reply() const { return awaits_reply_; }
  bool is_open() const { return heard_.status != ReplyStatus::read_only; }

  base::Refusal take_reply(std::string_view reply);
  std::function<remote::Answer()> ask(Kind kind);
  Answer prepare();
  Answer commit();
  Answer roll_back();

  const Peers& peers_;
  Message last_;  // the call that was made last, with the subordinate once that is known
  remote::Answer heard_;
  bool awaits_reply_ = false;
  bool was_answered_ = false;
};

}  // namespace flextx::tm::remote
