#include "tm/remote/dialogue.hpp"

#include <algorithm>

namespace flextx::tm::remote {
namespace {

using xa::Code;
using xa::Failure;

Code ok_unless_heuristic(const remote::Answer& answer) {
  if (answer.status == ReplyStatus::mixed) throw Failure(Code::heuristic_mixed, answer.reason);
  if (answer.status == ReplyStatus::hazard) throw Failure(Code::heuristic_hazard, answer.reason);
  return Code::ok;
}

std::vector<std::uint64_t> lineage_for(const Transaction& transaction, const std::string& peer) {
  std::vector<std::uint64_t> lineage = transaction.lineage();
  lineage.push_back(lineage_mark(transaction.coordinator().name));
  // There it would be a second transaction, which waits for the locks of the first.
  if (std::ranges::count(lineage, lineage_mark(peer)) > 0)
    throw std::runtime_error(peer +
                             ": the call would loop, as this transaction has come by way of that service");
  if (lineage.size() > longest_lineage)
    throw std::runtime_error(peer + ": a chain of calls is at most 16 long");
  return lineage;
}

}  // namespace

Dialogue::Dialogue(Coordinator& coordinator, const Peers& peers, const TransactionId& id,
                   const std::string& name)
    : peers_(peers),
      last_{Kind::call,
            coordinator.name,
            resource_of(name),
            {coordinator.log.id(), id},
            std::stoull(name.substr(name.find('.') + 1))} {
  last_.takes_cause = true;
}

std::shared_ptr<Dialogue> Dialogue::resume(Coordinator& coordinator, const Peers& peers,
                                           const TransactionId& id,
                                           const CommitRecord::Participant& participant) {
  auto dialogue = std::make_shared<Dialogue>(coordinator, peers, id, participant.resource);
  dialogue->last_.subordinate = read_prepare_token(participant.prepare_token);
  return dialogue;
}

// A child has dialogues of its own, so that it can roll back alone.
Dialogue* Dialogue::find(Transaction& transaction, const std::string& peer, bool (Dialogue::*is_it)() const) {
  for (const Participant& participant : transaction.nesting().participants(transaction.nesting().depth())) {
    auto* const dialogue = dynamic_cast<Dialogue*>(participant.custom.get());
    if (dialogue != nullptr && dialogue->last_.to == peer && (dialogue->*is_it)()) return dialogue;
  }
  return nullptr;
}

std::string Dialogue::begin_call(Transaction& transaction, const Peers& peers, const std::string& peer,
                                 Kind kind) {
  Coordinator& coordinator = transaction.coordinator();
  peers.at(peer);
  if (const std::string rollback_reason = transaction.rollback_reason(); !rollback_reason.empty())
    throw std::runtime_error("the transaction can only roll back: " + rollback_reason);
  if (transaction.is_read_only())
    throw std::runtime_error(peer + ": a read-only transaction cannot keep another service from writing");
  std::vector<std::uint64_t> lineage = lineage_for(transaction, peer);

  Dialogue* dialogue = find(transaction, peer, &Dialogue::is_open);
  if (dialogue == nullptr) {
    transaction.enlist(transaction.nesting().depth(), peer, [&](const std::string& name) {
      auto made = std::make_shared<Dialogue>(coordinator, peers, transaction.id(), name);
      dialogue = made.get();
      return made;
    });
  }
  if (dialogue->awaits_reply_) throw std::runtime_error(*dialogue->unfinished_business());
  if (dialogue->heard_.status == ReplyStatus::prepared)
    throw std::runtime_error(peer + ": it has voted, so it takes no more calls in this transaction");

  Message& call = dialogue->last_;
  call.kind = kind;
  ++call.call;
  call.lineage = std::move(lineage);
  if (const auto left = transaction.time_left()) call.deadline = coordinator.clock.moment() + *left;
  dialogue->awaits_reply_ = true;
  return peers.seal(call);
}

base::Refusal Dialogue::end_call(Transaction& transaction, const std::string& peer, std::string_view reply) {
  Dialogue* const dialogue = find(transaction, peer, &Dialogue::awaits_reply);
  if (dialogue == nullptr) throw std::runtime_error("no call to '" + peer + "' awaits its reply");
  dialogue->awaits_reply_ = false;
  const base::Refusal failure = dialogue->take_reply(reply);
  if (!failure) return {};
  const Cause& cause = dialogue->heard_.cause;
  if (cause.is_retryable) transaction.note_failure(Code::rb_transient);
  transaction.nesting().set_rollback_only(transaction.nesting().depth(), peer + ": " + *failure,
                                          {cause.sqlstate});
  return peer + ": " + *failure;
}

Cause Dialogue::cause_of_failure(Transaction& transaction, const std::string& peer) {
  const Dialogue* const dialogue = find(transaction, peer, &Dialogue::is_open);
  return dialogue != nullptr ? dialogue->heard_.cause : Cause();
}

base::Refusal Dialogue::take_reply(std::string_view reply) try {
  if (reply.empty()) return "a call to it failed, or got no reply";
  Message message = peers_.unseal(reply, "its reply's token");
  if (!answers(message, last_)) return "its reply's token belongs to another call";
  last_.subordinate = message.subordinate;
  heard_ = std::move(message.answer);
  const bool is_good = heard_.status == ReplyStatus::working || heard_.status == ReplyStatus::prepared ||
                       heard_.status == ReplyStatus::read_only;
  return is_good ? base::Refusal() : heard_.reason;
} catch (const std::runtime_error& error) {
  return error.what();
}

Branch Dialogue::branch() const {
  return {.role = is_open() ? xa::Role::writer : xa::Role::reader,
          .mode = Branch::CommitMode::always_prepares};
}

base::Refusal Dialogue::unfinished_business() const {
  return awaits_reply_ ? last_.to + ": a call to it is unanswered; end that call first" : base::Refusal();
}

CustomParticipant::Answer Dialogue::send(xa::Call call) {
  if (call == xa::Call::prepare) return prepare();
  if (call == xa::Call::commit) return commit();
  if (call == xa::Call::rollback) return roll_back();
  return [] { return Code::ok; };
}

std::function<remote::Answer()> Dialogue::ask(Kind kind) {
  Message request{kind, "", last_.to, last_.superior, last_.branch, last_.subordinate, last_.call};
  request.takes_cause = true;
  return peers_.ask(std::move(request));
}

CustomParticipant::Answer Dialogue::prepare() {
  if (heard_.status == ReplyStatus::prepared) return [] { return Code::ok; };
  return [this, vote = ask(Kind::prepare)] {
    heard_ = vote();
    if (heard_.status == ReplyStatus::prepared) return Code::ok;
    if (heard_.status == ReplyStatus::read_only) return Code::read_only;
    if (heard_.status == ReplyStatus::rolled_back && heard_.cause.is_retryable)
      throw Failure(Code::rb_transient, heard_.reason);
    // After any other failure a rollback follows, which reports what there is to report.
    throw Failure(heard_.status == ReplyStatus::rolled_back ? Code::rb_rollback : Code::rm_error,
                  heard_.reason);
  };
}

CustomParticipant::Answer Dialogue::commit() {
  return [this, acknowledgement = ask(Kind::commit)] {
    const remote::Answer answer = acknowledgement();
    was_answered_ = true;
    if (answer.status == ReplyStatus::rolled_back) throw Failure(Code::heuristic_rollback, answer.reason);
    if (answer.status == ReplyStatus::pending || answer.status == ReplyStatus::elsewhere)
      throw Failure(Code::retry, answer.reason);
    return ok_unless_heuristic(answer);
  };
}

// It is said once, as a courtesy: a subordinate that does not hear it will ask.
CustomParticipant::Answer Dialogue::roll_back() {
  const bool has_ended = heard_.status >= ReplyStatus::read_only && heard_.status <= ReplyStatus::hazard;
  if (has_ended) return [this] { return ok_unless_heuristic(heard_); };
  return [acknowledgement = ask(Kind::rollback)] {
    remote::Answer answer;
    try {
      answer = acknowledgement();
    } catch (const std::runtime_error&) {  // Ignored: see above.
    }
    if (answer.status == ReplyStatus::committed) throw Failure(Code::heuristic_commit, answer.reason);
    return ok_unless_heuristic(answer);
  };
}

}  // namespace flextx::tm::remote
