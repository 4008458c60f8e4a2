#include "tm/runtime/transaction.hpp"

#include <algorithm>

#include "tm/runtime/phase_two.hpp"

namespace flextx::tm {

using xa::Code;

Transaction::Transaction(Coordinator& coordinator, base::Duration timeout)
    : coordinator_(coordinator),
      id_{coordinator.log.run(), ++coordinator.last_sequence},
      timeout_(timeout),
      executor_(coordinator) {
  if (timeout > base::Duration::zero()) {
    timer_ = coordinator.background.set_timer(coordinator.clock.now() + timeout, [this] { expire(); });
  }
}

Transaction::~Transaction() {
  if (!ended_) rollback();
}

std::string Transaction::veto() const {
  return timed_out_ ? "the transaction timed out after " + std::to_string(timeout_.count()) + " ms"
                    : rollback_reason_;
}

void Transaction::set_rollback_only(std::string reason) {
  if (rollback_reason_.empty()) rollback_reason_ = std::move(reason);
}

void Transaction::enlist(std::span<const std::shared_ptr<Link>> links) {
  std::vector<bool> sent;
  for (const auto& link : links) {
    sent.push_back(!link->registers_dynamically() && link->answers_later());
    if (sent.back()) link->submit(xa::Call::start, coordinator_.xid(id_, link->name()));
  }
  std::optional<xa::Failure> failure;
  for (std::size_t i = 0; i < links.size(); ++i) {
    if (failure && !sent[i]) continue;
    try {
      start(*links[i], sent[i]);
      add(links[i]);
    } catch (const xa::Failure& error) {
      if (!failure) failure = error;
    }
  }
  if (failure) throw xa::Failure(*failure);
}

void Transaction::start(Link& link, bool already_sent) {
  const auto xid = [&] { return coordinator_.xid(id_, link.name()); };
  if (link.registers_dynamically()) return link.offer(xid());

  const bool was_open = link.is_open();
  if (!already_sent) link.submit(xa::Call::start, xid());
  Code code = link.complete();
  // The connection died while it was idle. If its server restarted, branches may have come back in doubt.
  const bool stale = code == Code::rm_failed && was_open;
  if (stale) coordinator_.background.wake_recovery();
  if (stale || code == Code::retry) {
    link.submit(xa::Call::start, xid());
    code = link.complete();
  }
  if (code != Code::ok) throw xa::Failure(code, link.error());
}

void Transaction::add(const std::shared_ptr<Link>& link) {
  std::unique_lock lock(links_mutex_);
  links_.push_back(link);
  const bool missed_by_timer = timed_out_;
  lock.unlock();
  if (missed_by_timer) interrupt(*link);
}

void Transaction::expire() {
  std::unique_lock lock(links_mutex_);
  if (timed_out_.exchange(true)) return;
  const auto links = links_;
  lock.unlock();
  for (const auto& link : links) interrupt(*link);
}

void Transaction::interrupt(Link& link) {
  if (link.extension() == nullptr) return;  // XA has no way to end a branch from another thread
  try {
    if (auto rest = link.extension()->interrupt()) coordinator_.background.run_later(std::move(rest));
  } catch (const std::exception& error) {
    // The other branches must still lose their locks.
    coordinator_.report(
        Severity::warning,
        link.name() + ": a transaction that timed out may keep its locks until it ends: " + error.what());
  }
}

void Transaction::stop_work() {
  ended_ = true;
  if (timer_) coordinator_.background.cancel_timer(*timer_);
  for (auto& link : std::exchange(links_, {})) {
    if (!link->registers_dynamically() || link->withdraw_offer())
      executor_.add(id_, std::move(link), Branch{});
  }
}

Transaction::Result Transaction::rollback() {
  stop_work();
  return finish(Verdict::abort, "");
}

Transaction::Result Transaction::commit(Return when) {
  stop_work();
  std::string reason = veto();
  const Verdict verdict = reason.empty() ? decide(reason) : Verdict::abort;
  if (verdict == Verdict::commit && when == Return::when_logged)
    hand_over_phase_two(coordinator_, id_, executor_);
  return finish(verdict, std::move(reason));
}

Transaction::Result Transaction::prepare(std::optional<std::string>& receipt) {
  stop_work();
  std::string reason = veto();
  if (!reason.empty()) return finish(Verdict::abort, std::move(reason));
  if (executor_.size() == 0) return {Outcome::committed};
  attended_ = true;
  coordinator_.ledger.attend(id_.sequence);
  const Voting voting = vote(Voting::Scope::part, reason);
  if (!voting.awaits_log()) return finish(voting.verdict(), std::move(reason));
  try {
    coordinator_.log.require_sign_of_life();
  } catch (const std::runtime_error& error) {
    return finish(Verdict::abort, error.what());
  }
  receipt = executor_.participant(0).receipt;
  return {Outcome::committed};
}

Voting Transaction::vote(Voting::Scope scope, std::string& reason) {
  Voting voting(executor_.branches(), scope);
  executor_.run(voting);
  if (const auto& objection = voting.objection())
    reason = executor_.participant(objection->call.branch).link->error();
  return voting;
}

Verdict Transaction::decide(std::string& reason) {
  const std::span<Branch> branches = executor_.branches();
  // A lone branch commits in one phase whatever it did, so it is spared the question.
  for (std::size_t i = 0; branches.size() > 1 && i < branches.size(); ++i) {
    if (xa::Extension* extension = executor_.participant(i).link->extension())
      branches[i].role = extension->role();
  }
  attended_ = choose_protocol(branches) == Protocol::two_phase;
  if (attended_) coordinator_.ledger.attend(id_.sequence);

  Voting voting = vote(Voting::Scope::whole, reason);
  if (voting.awaits_log()) voting.on(log_decision(reason));
  return voting.verdict();
}

Durability Transaction::log_decision(std::string& reason) {
  Decision decision{id_.sequence};
  decision.participants.reserve(executor_.size());
  for (std::size_t i = 0; i < executor_.size(); ++i) {
    if (executor_.branches()[i].state != Branch::State::prepared) continue;
    decision.participants.push_back(
        {executor_.participant(i).link->name(), executor_.participant(i).receipt});
  }
  const Forced forced = coordinator_.log.force(decision);
  reason = forced.error;
  if (forced.durability == Durability::durable) coordinator_.ledger.decide(std::move(decision));
  if (forced.durability == Durability::unknown) {
    reason += "; transaction " + to_text(id_) +
              " stays prepared until this program ends and recovery reads the log";
    coordinator_.report(Severity::error, reason);
  }
  return forced.durability;
}

Transaction::Result Transaction::finish(Verdict verdict, std::string reason) {
  const bool left_work = run_phase_two(coordinator_, id_, verdict, executor_);
  // With the decision unknown the transaction stays attended, so that this run never presumes it aborted.
  if (attended_ && verdict != Verdict::unknown) coordinator_.ledger.leave(id_.sequence);
  if (left_work) coordinator_.background.wake_recovery();

  bool is_heuristic = false;
  for (std::size_t i = 0; i < executor_.size(); ++i) {
    const std::optional<Outcome> outcome = executor_.branches()[i].outcome;
    if (!outcome || outcome == intended_outcome(verdict)) continue;
    const Executor::Participant& participant = executor_.participant(i);
    reason = describe({id_, participant.link->name(), *outcome, participant.error});
    is_heuristic = true;
  }
  return {combined_outcome(verdict, executor_.branches()), std::move(reason), is_heuristic};
}

}  // namespace flextx::tm
