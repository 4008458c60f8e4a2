#include "tests/simulation/invariants.hpp"

#include <algorithm>

namespace flextx::test {
namespace {

using tm::Outcome;
using State = ServerBranch::State;

constexpr const char* agreement = "all branches agree or a heuristic is reported";
constexpr const char* durability = "an acknowledged commit stays";
constexpr const char* finality = "no decision is reversed";
constexpr const char* honesty = "the caller is told the truth";
constexpr const char* no_false_alarm = "only real heuristics are reported";
constexpr const char* isolation = "the branches of others are left alone";
constexpr const char* progress = "nothing stays in doubt";
constexpr const char* enabling = "no event of the protocol comes before it is enabled";
constexpr const char* once = "a logged statement takes effect once";
constexpr const char* order = "no work of a process overtakes one of its replays";
constexpr const char* one_per_key = "the work under a key is applied exactly once";
constexpr const char* drainage = "the log drains";
constexpr const char* helped = "a helper stays until those that rely on it have their decisions";
constexpr const char* no_helper_left = "no helper is left";
constexpr const char* turn = "serializable work waits for the branches that a restart has left prepared";

// Whether anything is left from which flextx could learn that an administrator went against the decision.
// PostgreSQL tells the fate only for a prepare token, and presumed abort logs none.
bool leaves_evidence(const ServerBranch& branch, bool commits) {
  if (branch.is_logically_prepared) return true;
  return branch.dialect == Dialect::generic || (branch.dialect == Dialect::postgres && commits);
}

}  // namespace

bool Invariants::Work::is_tampered() const { return std::ranges::any_of(writers, &ServerBranch::by_hand); }

Server& Invariants::add_server(Dialect dialect) {
  return world_.servers.emplace_back(world_.env, dialect,
                                     Server::Witness{std::bind_front(&Invariants::heard, this),
                                                     std::bind_front(&Invariants::asked_to_vote, this),
                                                     std::bind_front(&Invariants::agreed, this),
                                                     std::bind_front(&Invariants::replayed, this)});
}

std::size_t Invariants::begun(const tm::TransactionId& id) {
  works_.push_back({id});
  return works_.size() - 1;
}

std::size_t Invariants::work_of_batches(const tm::TransactionId& id) {
  const auto known = std::ranges::find(works_, id, &Work::id);
  if (known != works_.end()) return static_cast<std::size_t>(known - works_.begin());
  works_.push_back({id, true});
  return works_.size() - 1;
}

std::set<std::size_t> Invariants::acknowledged() const {
  std::set<std::size_t> found;
  for (std::size_t work = 0; work < works_.size(); ++work) {
    if (works_[work].answer == Outcome::committed) found.insert(work);
  }
  return found;
}

std::optional<bool> Invariants::has_committed(std::size_t work) const {
  const Work& asked = works_[work];
  if (is_out_of_hand(work)) return std::nullopt;
  if (!asked.writers.empty()) return asked.writers.front()->state == State::committed;
  if (asked.doomed || asked.answer == Outcome::rolled_back) return false;
  return asked.answer == Outcome::committed ? std::optional(true) : std::nullopt;
}

// The server has acknowledged the commit of a hidden branch, and no longer lists it.
const ServerBranch* Invariants::invisible_branch(std::size_t work) const {
  if (is_out_of_hand(work)) return nullptr;
  for (const ServerBranch* branch : works_[work].writers) {
    if (branch->state != State::committed && branch->state != State::hidden) return branch;
  }
  return nullptr;
}

// Those have lost their read locks.
void Invariants::check_turn(const ServerBranch& branch) {
  if (branch.is_over() || !tm::is_serializable(works_[branch.work.value()].id)) return;
  for (const Work& other : works_) {
    for (const ServerBranch* earlier : other.writers) {
      if (tm::is_serializable(other.id) && earlier->state == State::prepared &&
          earlier->epoch < branch.epoch && earlier->xid.bqual() == branch.xid.bqual())
        violate(turn, branch, " runs beside ", *earlier);
    }
  }
}

bool Invariants::has_decision(const Work& work) const {
  const std::string key = "/decision/" + tm::to_text(work.id);
  const auto has_row = [&](const Server& server) {
    return std::ranges::any_of(server.tables().rows(),
                               [&](const auto& row) { return row.first.ends_with(key); });
  };
  const auto has_committed = [](const ServerBranch* branch) { return branch->state == State::committed; };
  return work.commits || durable_.contains(work.id) || std::ranges::any_of(world_.servers, has_row) ||
         std::ranges::any_of(work.writers, has_committed);
}

void Invariants::helper_ends(const ServerBranch& helper) {
  for (const Server& server : world_.servers) {
    for (const ServerBranch& branch : server.branches()) {
      if (branch.helper != &helper) continue;
      Work& work = *std::ranges::find(works_, tm::parse_xid(branch.xid).value().transaction, &Work::id);
      if (!has_decision(work)) work.outlived_helper = &helper;
    }
  }
}

void Invariants::wrote(std::size_t work, ServerBranch& branch) {
  branch.work = work;
  check_turn(branch);
  works_[work].writers.push_back(&branch);
  for (const Work& other : works_) {
    for (const ServerBranch* rival : other.writers) {
      if (rival->is_logically_prepared && rival->state == State::rolled_back &&
          rival->xid.bqual() == branch.xid.bqual() && rival->owner->client == branch.owner->client)
        works_[work].overtaken.push_back(rival);
    }
  }
}

void Invariants::doomed(std::size_t work) { works_[work].doomed = true; }

Ordering& Invariants::ordering(std::size_t work) {
  std::shared_ptr<Ordering>& own = works_[work].ordering;
  if (own) return *own;
  own = std::make_shared<Ordering>(works_[work].writers.size());
  if (works_[work].is_of_batches) own->application_is_done();
  return *own;
}

void Invariants::require_enabled(std::size_t work, const std::string& early_event) {
  if (!early_event.empty()) violate(enabling, early_event, " in T", work);
}

void Invariants::trace_branch(const ServerBranch& branch, std::string (Ordering::*event)(std::size_t)) {
  if (!branch.work) return;
  const auto& writers = works_[*branch.work].writers;
  const auto writer = static_cast<std::size_t>(std::ranges::find(writers, &branch) - writers.begin());
  require_enabled(*branch.work, (ordering(*branch.work).*event)(writer));
}

void Invariants::asked_to_commit(std::size_t work) {
  require_enabled(work, ordering(work).application_is_done());
}

void Invariants::asked_to_vote(const ServerBranch& branch) {
  trace_branch(branch, &Ordering::participant_is_asked);
}

// In one phase the resource decides for the manager.
void Invariants::agreed(const ServerBranch& branch, bool in_one_phase) {
  trace_branch(branch, &Ordering::participant_promises);
  if (in_one_phase && branch.work) decided(works_[*branch.work].id);
}

void Invariants::decided(const tm::TransactionId& id) {
  const auto work = static_cast<std::size_t>(std::ranges::find(works_, id, &Work::id) - works_.begin());
  require_enabled(work, ordering(work).manager_commits());
}

// If the host has written, its own commit will tell.
void Invariants::attached(const tm::TransactionId& id, std::string_view host) {
  const auto is_host = [&](const ServerBranch* branch) { return branch->xid.bqual() == host; };
  if (std::ranges::none_of(std::ranges::find(works_, id, &Work::id)->writers, is_host)) decided(id);
}

void Invariants::heard(const ServerBranch& branch, bool commit) {
  if (std::ranges::count(strangers_, &branch) > 0) violate(isolation, branch, " was finished");
  if (!commit) ++unclaimed_rollbacks_;
  if (branch.helper_number) helper_ends(branch);
  if (!branch.work) return;
  Work& work = works_[*branch.work];
  if (work.may_be_overruled) return;
  if (commit && work.outlived_helper != nullptr) violate(helped, branch, " outlived ", *work.outlived_helper);
  if (commit) trace_branch(branch, &Ordering::participant_commits);
  if (!work.commits) work.commits = commit;
  if (commit && work.doomed) violate(finality, branch, " was told to commit after a rollback or a timeout");
  if (!commit && work.answer == Outcome::committed && !work.is_tampered())
    violate(durability, branch, " was told to roll back");
  if (commit != *work.commits)
    violate(finality, branch, " was told to ", commit ? "commit" : "roll back", " after the opposite");
}

void Invariants::replayed(ServerBranch& original) {
  world_.env.count(Event::replay, original);
  if (original.state != State::rolled_back) violate(once, original, " was replayed");
  original.state = State::committed;
  original.was_replayed = true;
  heard(original, true);
}

void Invariants::answered(std::size_t work, Outcome outcome) {
  works_[work].answer = outcome;
  if (outcome == Outcome::committed && !works_[work].is_tampered())
    require_enabled(work, ordering(work).application_hears_ok());
  check_answer(work, outcome);
}

void Invariants::check_answer(std::size_t number, Outcome outcome) {
  const Work& work = works_[number];
  const auto lost_connection = [](const ServerBranch& branch) { return !branch.owner->client_open; };
  for (const ServerBranch* branch : work.writers) {
    // The caller's own connection found it gone, and could have asked how.
    const bool could_ask =
        branch->dialect == Dialect::postgres && branch->denied_to_owner && !lost_connection(*branch);
    const State opposite = outcome == Outcome::committed ? State::rolled_back : State::committed;
    if (could_ask && outcome <= Outcome::rolled_back && branch->state == opposite)
      violate(honesty, "the answer was ", tm::to_string(outcome), " in spite of ", *branch);
  }
  if (work.is_tampered()) return;
  // Only a failing log, or the lost reply to a one-phase commit, leaves the outcome unknown.
  const Process& process = world_.env.process();
  const bool may_be_unknown = process.saw_disk_fault || process.saw_log_trouble || work.writers.empty() ||
                              (work.writers.size() == 1 && lost_connection(*work.writers[0]));
  if (outcome == Outcome::mixed || (outcome == Outcome::hazard && !may_be_unknown))
    violate(honesty, 'T', number, ' ', tm::to_string(outcome), ", with no cause");
  if (outcome == Outcome::committed && work.doomed)
    violate(finality, 'T', number, " committed after a rollback or a timeout");
}

void Invariants::recovered(const tm::RecoveryReport& report) {
  if (report.rolled_back > unclaimed_rollbacks_)
    return violate(honesty, "recovery counts a rollback that no branch heard");
  unclaimed_rollbacks_ -= report.rolled_back;
}

void Invariants::forced(const tm::OperatorAction& action) {
  Work& work = *std::ranges::find(works_, action.subject, &Work::id);
  work.may_be_overruled = true;
  // The action names the branches if flextx has seen that it goes against the log. It cannot see that while
  // the log is unreadable.
  work.may_be_forced_blindly |= action.branches().empty();
}

void Invariants::reported(const tm::Heuristic& heuristic) {
  if (plans_.contains(heuristic.transaction)) return reported_steps_.push_back(heuristic);
  // A helper belongs to no work, and can be finished by hand like any other branch.
  for (const Server& server : world_.servers) {
    for (const ServerBranch& branch : server.branches()) {
      if (branch.helper_number && branch.by_hand &&
          tm::parse_xid(branch.xid)->transaction == heuristic.transaction)
        return;
    }
  }
  const auto work = std::ranges::find(works_, heuristic.transaction, &Work::id);
  const auto is_cause = [&](const ServerBranch* branch) {
    return branch->by_hand && branch->xid.bqual() == heuristic.resource;
  };
  if (work == works_.end() || (!work->may_be_overruled && std::ranges::none_of(work->writers, is_cause)))
    return violate(no_false_alarm, heuristic.resource, " in ", tm::to_text(heuristic.transaction));
  work->reported.push_back(heuristic.resource);
}

void Invariants::check_nothing_in_doubt() {
  for (const Server& server : world_.servers) {
    for (const ServerBranch& branch : server.branches()) {
      if (branch.is_over() && !branch.remembered) continue;
      if (std::ranges::count(strangers_, &branch) == 0)
        violate(branch.helper_number ? no_helper_left : progress, branch, " is left");
    }
  }
}

void Invariants::check_no_file_has(std::string_view part_of_name) {
  for (const std::string& name : world_.disk.names()) {
    if (name.ends_with(".key") || name.ends_with(".act")) continue;  // kept for a day, and for a year
    if (name.find(part_of_name) != std::string::npos) violate(drainage, name, " is left");
  }
}

void Invariants::check_no_rows() {
  for (const Server& server : world_.servers) {
    for (const auto& [key, body] : server.tables().rows()) {
      const auto is_of = [&, &name = key](const char* kind) { return name.find(kind) != std::string::npos; };
      if (!is_of("/identity/") && !is_of("/keys/") && !is_of("/key/") && !is_of("/expiry/") &&
          !is_of("/act/") && !is_of("/ended/"))
        violate(drainage, key, " is left");
    }
  }
}

void Invariants::check_key(const KeyAnswer& answer) {
  std::size_t commits = 0;
  std::size_t earlier_commits = 0;
  for (const Work& work : works_) {
    if (!work.keys.contains(answer.key)) continue;
    if (work.is_tampered() || work.may_be_overruled) return;
    if (std::ranges::count(work.writers, State::committed, &ServerBranch::state) == 0) continue;
    ++commits;
    if (work.keys.at(answer.key) < answer.first_later_attempt) ++earlier_commits;
  }
  if (!answer.has_committed && earlier_commits > 0) violate(finality, answer.key, " committed after a no");
  if (answer.has_committed && commits != 1)
    violate(one_per_key, answer.key, " committed ", commits, " times");
}

void Invariants::check_outcomes() {
  for (const KeyAnswer& answer : key_answers_) check_key(answer);

  for (const Work& work : works_) {
    for (const ServerBranch* lost : work.overtaken) {
      if (lost->was_replayed && work.commits.value_or(false))
        violate(order, *lost, " in ", tm::to_text(work.id));
    }
    if (work.may_be_overruled) {
      check_overruled(work);
      continue;
    }
    for (const ServerBranch* branch : work.writers) check_outcome(work, *branch);
  }
}

// Force may split a transaction, or make a lie of its answer, but never in silence.
void Invariants::check_overruled(const Work& work) {
  if (!work.reported.empty() || work.is_tampered() || work.may_be_forced_blindly) return;
  for (const ServerBranch* branch : work.writers) {
    const State told = work.answer == Outcome::committed ? State::committed : State::rolled_back;
    const bool is_known = work.answer == Outcome::committed || work.answer == Outcome::rolled_back;
    if (branch->state != (is_known ? told : work.writers.front()->state))
      violate(agreement, *branch, " was overruled, and that is not reported");
  }
}

void Invariants::check_outcome(const Work& work, const ServerBranch& branch) {
  if (!branch.by_hand) {
    if (work.answer == Outcome::committed && branch.state != State::committed) violate(durability, branch);
    if (work.answer == Outcome::rolled_back && branch.state != State::rolled_back)
      violate(honesty, "the answer was rolled back in spite of ", branch);
    if (branch.state != (work.commits.value_or(false) ? State::committed : State::rolled_back))
      violate(agreement, branch, " differs from the rest");
    return;
  }
  const bool commits = work.commits.value_or(work.answer == Outcome::committed);
  if (branch.state == (commits ? State::committed : State::rolled_back) || !leaves_evidence(branch, commits))
    return;
  if (std::ranges::count(work.reported, branch.xid.bqual()) == 0)
    violate(agreement, branch, " is not reported");
}

}  // namespace flextx::test
