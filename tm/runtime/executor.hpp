#pragma once

#include <memory>
#include <string>
#include <vector>

#include "tm/protocol/branch.hpp"
#include "tm/protocol/voting.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// Holds some branches, and makes the calls that the protocol's machines ask for.
class Executor {
 public:
  struct Participant {
    TransactionId transaction;
    std::shared_ptr<Link> link;
    xa::Xid xid;
    std::string receipt;
    std::string script;
    std::function<void()> pledge;  // waits for its answer
    std::string error;             // of the last call that failed
    bool handed_over = false;
    bool was_absent = false;  // the resource answered XAER_NOTA
  };

  explicit Executor(Coordinator& coordinator) : coordinator_(coordinator) {}

  void add(const TransactionId& id, std::shared_ptr<Link> link, Branch branch, std::string receipt = {},
           std::string script = {});

  std::size_t size() const { return branches_.size(); }
  std::span<Branch> branches() { return branches_; }
  Participant& participant(std::size_t index) { return participants_[index]; }

  // For the branches of one transaction that have prepared or pledged.
  Decision decision() const;

  // Runs phase one until it needs the log or has a verdict.
  void run(Voting& voting);
  // Runs phase two, and tries again for as long as `patience`.
  void deliver(Verdict verdict, base::Duration patience);

 private:
  template <class Machine>
  void drive(Machine& machine, Calls calls);
  void send(const Call& call);
  Reply receive(const Call& call);
  Reply make_now(const Call& call);
  xa::Code receive_pledge(Participant& participant);
  xa::Code decide(Participant& participant);
  xa::Code replay(Participant& participant);
  void record(const Participant& participant, Outcome outcome);

  Coordinator& coordinator_;
  std::vector<Participant> participants_;
  std::vector<Branch> branches_;
};

std::string describe(const Heuristic& heuristic);

}  // namespace flextx::tm
