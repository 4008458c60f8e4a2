#include "tm/runtime/executor.hpp"

#include <algorithm>

#include "tm/protocol/delivery.hpp"

namespace flextx::tm {
namespace {

using namespace std::chrono_literals;
using xa::Code;

constexpr base::Duration first_pause = 2ms;
constexpr base::Duration longest_pause = 250ms;

// Empty for the verbs that are more, or less, than one XA call.
std::optional<xa::Call> to_xa(Verb verb) {
  switch (verb) {
    case Verb::end: return xa::Call::end;
    case Verb::end_failed: return xa::Call::end_failed;
    case Verb::prepare: return xa::Call::prepare;
    case Verb::commit_one_phase: return xa::Call::commit_one_phase;
    case Verb::commit: return xa::Call::commit;
    case Verb::rollback: return xa::Call::rollback;
    case Verb::forget: return xa::Call::forget;
    case Verb::recommit:
    case Verb::inquire:
    case Verb::record: break;
  }
  return std::nullopt;
}

Code complete(Executor::Participant& participant) {
  const Code code = participant.link->complete();
  if (code != Code::ok && code != Code::read_only) participant.error = participant.link->error();
  participant.was_absent |= code == Code::unknown_xid;
  return code;
}

}  // namespace

void Executor::add(const TransactionId& id, std::shared_ptr<Link> link, Branch branch, std::string receipt) {
  const xa::Xid xid = coordinator_.xid(id, link->name());
  constexpr std::size_t usual_count = 3;
  participants_.reserve(usual_count);
  branches_.reserve(usual_count);
  participants_.push_back({id, std::move(link), xid, std::move(receipt)});
  branches_.push_back(branch);
}

void Executor::run(Voting& voting) { drive(voting, voting.start()); }

void Executor::deliver(Verdict verdict, base::Duration patience) {
  Delivery delivery(verdict, branches_);
  const base::Instant deadline = coordinator_.clock.now() + patience;
  drive(delivery, delivery.round());
  for (base::Duration pause = first_pause;; pause = std::min(2 * pause, longest_pause)) {
    Calls again = delivery.round();
    if (again.empty() || coordinator_.clock.now() + pause > deadline) return;
    coordinator_.clock.sleep(pause);
    drive(delivery, std::move(again));
  }
}

// Each round first sends the calls that need not be waited for, so that the servers work while the rest are
// made.
template <class Machine>
void Executor::drive(Machine& machine, Calls calls) {
  Calls sent;
  Calls blocking;
  sent.reserve(size());
  while (!calls.empty()) {
    const auto blocks = [&](const Call& call) {
      return !to_xa(call.verb) || !participants_[call.branch].link->answers_later();
    };
    sent.clear();
    blocking.clear();
    std::ranges::partition_copy(calls, std::back_inserter(blocking), std::back_inserter(sent), blocks);
    calls.clear();
    const auto feed = [&](const Reply& reply) {
      std::ranges::copy(machine.on(reply), std::back_inserter(calls));
    };

    for (const Call& call : sent) send(call);
    for (const Call& call : blocking) feed(make_now(call));
    for (const Call& call : sent) feed(receive(call));
  }
}

void Executor::send(const Call& call) {
  Participant& participant = participants_[call.branch];
  participant.link->submit(to_xa(call.verb).value(), participant.xid);
}

Reply Executor::receive(const Call& call) {
  Participant& participant = participants_[call.branch];
  const Code code = complete(participant);
  const xa::Extension* extension = participant.link->extension();
  if (call.verb == Verb::prepare && code == Code::ok && extension != nullptr)
    participant.receipt = extension->receipt();
  return {call, code};
}

Reply Executor::make_now(const Call& call) {
  if (to_xa(call.verb)) {
    send(call);
    return receive(call);
  }
  Participant& participant = participants_[call.branch];
  Link& link = *participant.link;
  xa::Extension* const extension = link.extension();
  std::string prefix;
  try {
    if (call.verb == Verb::record) {
      record(participant, branches_[call.branch].outcome.value());
      return {call, Code::ok};
    }
    if (extension != nullptr) link.open();
    prefix = link.name() + ": ";
    if (call.verb == Verb::inquire) {
      return {call, Code::ok,
              extension != nullptr ? extension->fate(participant.xid, participant.receipt) : xa::Fate::gone};
    }
    if (extension != nullptr && !extension->fence(participant.receipt)) {
      throw xa::Failure(Code::retry, "the connection that prepared the branch still holds it");
    }
    link.submit(xa::Call::commit, participant.xid);
    return {call, complete(participant)};
  } catch (const std::exception& error) {
    participant.error = prefix + error.what();
    if (xa::code_of(error) == Code::retry) return {call, Code::retry};
    if (call.verb != Verb::record) link.hang_up();
    return {call, Code::rm_failed};
  }
}

void Executor::record(const Participant& participant, Outcome outcome) {
  const Heuristic heuristic{participant.transaction, participant.link->name(), outcome, participant.error};
  coordinator_.log.record(heuristic);
  coordinator_.report(Severity::error, describe(heuristic));
}

std::string describe(const Heuristic& heuristic) {
  const std::string id = to_text(heuristic.transaction);
  const std::string detail = heuristic.detail.empty() ? "" : " (" + heuristic.detail + ")";
  return heuristic.resource + ": its branch of transaction " + id + " " +
         (heuristic.outcome == Outcome::hazard ? "" : "was ") + to_string(heuristic.outcome) +
         " without flextx's decision" + detail + "; repair the data, then run: flextx forget " + id;
}

}  // namespace flextx::tm
