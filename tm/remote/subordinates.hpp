#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <optional>

#include "tm/recovery/recovery.hpp"
#include "tm/remote/peers.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::tm::remote {

// The transactions of this manager that are parts of others', whether the superior is a peer or drives the
// gateway switch. Between calls they wait here, tied to no thread. Thread-safe. Methods throw
// std::runtime_error.
class Subordinates {
 public:
  // The sole use of a transaction, which goes back to waiting with the last copy.
  using Lease = std::shared_ptr<Transaction>;

  static constexpr std::size_t most = 10'000;

  Subordinates(Coordinator& coordinator, const Peers& peers) : coordinator_(coordinator), peers_(peers) {}

  Coordinator& coordinator() const { return coordinator_; }
  const Peers& peers() const { return peers_; }

  // Null if that superior has one here already.
  Lease begin(const Superior& superior, base::Duration timeout, std::vector<std::uint64_t> lineage);
  // Null if there is none, or it is in use. With a call's number: also unless that is the next call.
  Lease take(const Superior& superior, std::optional<std::uint64_t> call = {});
  // Of the one that is here, in use or not.
  std::optional<TransactionId> find(const Superior& superior) const;

  // Phase one, unless that is over.
  static Answer vote(Transaction& transaction);
  // Carries out a decision, in this incarnation or for one that has died. An outcome is answered only when
  // the superior is free to forget the transaction.
  Answer conclude(const Superior& superior, const TransactionId& id, Decision decision);
  // Those that may be prepared, in any incarnation of this log.
  std::map<Superior, TransactionId> prepared_transactions();

  // What the superior has said, or says now. If that is unknown, also why.
  std::pair<Decision, std::string> decision_on(const Superior& superior, const TransactionId& id,
                                               UnreachablePeers& unreachable);
  // A few times a second. Asks for the decisions that are overdue, and ends what has timed out. Never throws.
  void tend();
  // Before the incarnation ends: gives the decisions that are on their way a bounded time to arrive.
  void linger();
  // Rolls back the unprepared ones, and leaves the others to recovery.
  void stop();

 private:
  struct Entry {
    TransactionId id;
    std::unique_ptr<Transaction> transaction;  // null once it has ended, and only its delivery goes on
    std::uint64_t calls = 1;
    bool is_taken = true;
    bool has_prepared = false;
    bool is_unwanted = false;  // a rollback came while it was taken
    base::Instant waits_since{};
  };
  using Entries = std::map<Superior, Entry>;

  Lease lend(Entries::iterator entry);
  void give_back(Entries::iterator entry);
  std::optional<Answer> conclude_own(const Superior& superior, const TransactionId& id, Decision decision);
  Answer conclude_for_other_incarnation(const Superior& superior, const TransactionId& id, Decision decision);
  std::vector<std::pair<Superior, TransactionId>> sweep();

  Coordinator& coordinator_;
  const Peers& peers_;
  mutable std::mutex mutex_;
  Entries entries_;
  std::map<std::pair<Superior, TransactionId>, std::pair<Decision, base::Instant>> told_;  // for recovery
};

// The subordinate's side of a call, and what a coordinator answers when a peer asks.
// A call that is being served.
struct IncomingCall {
  Subordinates::Lease transaction;
  Message call;
};

// Throws std::runtime_error, and then nothing has changed.
IncomingCall join(Subordinates& subordinates, std::string_view token);
// Votes, if that is due. The answer is also in the token that is returned. Send it only when the lease is
// over.
std::pair<std::string, Answer> reply(const Peers& peers, IncomingCall incoming);

// Never throws.
Response respond(Subordinates& subordinates, std::string_view request);

}  // namespace flextx::tm::remote
