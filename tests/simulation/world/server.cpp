#include "tests/simulation/world/server.hpp"

#include <algorithm>
#include <utility>

#include "base/barrier_file.hpp"

namespace flextx::test {

using xa::Call;
using xa::Code;

std::ostream& operator<<(std::ostream& out, const ServerBranch& branch) {
  constexpr std::array states{"active", "prepared", "hidden", "committed", "rolled back", "mixed"};
  out << branch.xid.bqual() << '#' << branch.number << " (";
  if (branch.work) out << 'T' << *branch.work << ", ";
  if (branch.helper_number) out << "helper, ";
  for (const Deed& deed : branch.deeds)
    out << 'P' << deed.plan << (deed.undoes ? " undo " : " ") << deed.step << ", ";
  return out << states.at(static_cast<std::size_t>(branch.state)) << (branch.by_hand ? " by hand)" : ")");
}

Server::Server(Environment& env, Dialect dialect, Witness witness)
    : env_(env),
      dialect_(dialect),
      witness_(std::move(witness)),
      shows_hidden_(!env.one_in(4)),
      has_standby_(dialect == Dialect::postgres && env.one_in(2)) {}

ServerBranch* Server::find(const xa::Xid& xid) {
  const auto same = [&](const ServerBranch& branch) { return branch.xid.data() == xid.data(); };
  const auto found = std::find_if(branches_.rbegin(), branches_.rend(), same);
  return found == branches_.rend() ? nullptr : &*found;
}

ServerBranch* Server::find_associated(const xa::Xid& xid) {
  const auto found = std::ranges::find_if(branches_, [&](const ServerBranch& branch) {
    return branch.xid.gtrid() == xid.gtrid() && branch.state == State::active && branch.is_associated &&
           branch.owner->client_open;
  });
  return found == branches_.end() ? nullptr : &*found;
}

ServerBranch* Server::find_marker(std::string_view key) {
  const auto found = std::ranges::find_if(branches_, [&](const ServerBranch& branch) {
    return std::ranges::count(branch.markers, key, &Marker::key) > 0 && branch.state != State::rolled_back &&
           !branch.was_replayed;
  });
  return found == branches_.end() ? nullptr : &*found;
}

void Server::erase_marker(std::string_view key) {
  ServerBranch* const holder = find_marker(key);
  if (holder == nullptr || !holder->is_over()) return;
  const auto erased = std::ranges::find(holder->markers, key, &Marker::key);
  const Marker returning{erased->key, erased->results, true};
  holder->markers.erase(erased);
  standby_.send([this, holder, returning] {
    env_.count(Event::lost_erasure, returning.key);
    holder->markers.push_back(returning);
  });
}

ServerBranch& Server::add(const xa::Xid& xid, Session& owner) {
  return branches_.emplace_back(ServerBranch{xid, dialect_, &owner, branches_.size(), epoch_});
}

const ServerBranch& Server::adopt(const xa::Xid& xid) {
  ServerBranch& branch = add(xid, sessions_.emplace_back(Session{nullptr, false, false}));
  branch.state = State::prepared;
  return branch;
}

Session* Server::connect() { return is_up() ? &sessions_.emplace_back(Session{&env_.process()}) : nullptr; }

void Server::hang_up(Session& session) {
  if (!std::exchange(session.client_open, false) || !session.server_open) return;
  const Time unnoticed = env_.one_in(8) ? env_.outage() : env_.latency();
  env_.at(std::max(env_.now(), session.busy_until) + unnoticed, [this, &session] { close(session); });
}

void Server::hang_up(const Process& client) {
  for (Session& session : sessions_) {
    if (session.client == &client) hang_up(session);
  }
}

void Server::close(Session& session) {
  if (!std::exchange(session.server_open, false)) return;
  for (ServerBranch& branch : branches_) {
    if (branch.owner == &session && branch.state == State::active) branch.state = State::rolled_back;
  }
}

bool Server::holds_prepared_branch(const ServerBranch& branch) const {
  return dialect_ == Dialect::mariadb && branch.owner->server_open;
}

void Server::sync() {
  if (dialect_ != Dialect::mariadb) return;
  for (ServerBranch& branch : branches_) branch.rollback_unsynced = false;
}

Code Server::execute(Session& session, Call call, const xa::Xid& xid) {
  ServerBranch* branch = find(xid);
  Code code = Code::unknown_xid;
  if (call == Call::start) {
    // A late xa_start must not mask a branch that a restart can bring back.
    const bool free = branch == nullptr || (branch->state == State::rolled_back && !branch->has_written() &&
                                            !branch->rollback_unsynced);
    if (free) branch = &add(xid, session);
    code = free ? Code::ok : Code::duplicate_xid;
  } else if (branch != nullptr) {
    code = dispatch(session, call, *branch);
  }
  if (branch != nullptr) env_.trace(xa::to_string(call), "from", session.client->name, "leaves", *branch);
  return code;
}

Code Server::dispatch(Session& session, Call call, ServerBranch& branch) {
  const bool own = branch.owner == &session;
  if (branch.state == State::active) return own ? end_active(branch, call) : Code::unknown_xid;
  if (call == Call::forget) return std::exchange(branch.remembered, {}) ? Code::ok : Code::unknown_xid;
  if (call != Call::commit && call != Call::rollback) return Code::protocol;
  if (branch.state == State::prepared || branch.remembered)
    return end_prepared(session, branch, call == Call::commit);
  branch.denied_to_owner |= own;
  return Code::unknown_xid;
}

Code Server::end_active(ServerBranch& branch, Call call) {
  if (call == Call::commit || call == Call::forget) return Code::protocol;
  if (call != Call::rollback) witness_.asked(branch);
  const bool wrote = branch.has_written() || !branch.deeds.empty() || !branch.markers.empty() ||
                     branch.has_touched_row || tables_.has_writes(branch);
  const bool lacks_helper = env_.bug != Bug::skips_helper && call != Call::rollback &&
                            branch.helper != nullptr && branch.helper->state != State::prepared;
  if (lacks_helper) env_.count(Event::helper_missed, branch);
  if (call == Call::rollback || lacks_helper || env_.strikes(Event::no_vote) || !tables_.commit(branch)) {
    branch.state = State::rolled_back;
    // One that has prepared logically can be replayed, so its rollback decides nothing.
    if (!branch.is_logically_prepared) witness_.heard(branch, false);
    return call == Call::rollback ? Code::ok : (branch.work ? Code::rb_integrity : Code::rb_transient);
  }
  sync();
  if (call == Call::commit_one_phase) return commit_one_phase(branch, wrote);
  witness_.agreed(branch, false);
  if (dialect_ == Dialect::generic && !branch.has_written()) {
    env_.count(Event::read_only_vote);
    branch.state = State::committed;
    return Code::read_only;
  }
  if (!branch.owner->client_open) env_.count(Event::late_prepare);
  branch.state = State::prepared;
  branch.has_prepared = true;
  standby_.send([this, &branch] {
    branch.state = State::rolled_back;
    env_.count(Event::lost_prepare, branch);
  });
  return is_confirmed(Bug::trusts_prepare) ? Code::ok : Code::rm_failed;
}

// It decides nothing until the standby has it. One that wrote nothing does not wait for that.
Code Server::commit_one_phase(ServerBranch& branch, bool wrote) {
  if (branch.work) env_.count(Event::one_phase_commit);
  branch.state = State::committed;
  const auto lose = [this, &branch] {
    branch.state = State::rolled_back;
    env_.count(Event::lost_commit, branch);
    if (!branch.is_logically_prepared) witness_.heard(branch, false);
  };
  const auto keep = [this, &branch] {
    witness_.agreed(branch, true);
    witness_.heard(branch, true);
    if (branch.repeats != nullptr) witness_.replayed(*branch.repeats);
  };
  wrote ? standby_.send(lose, keep) : keep();
  return !wrote || is_confirmed(Bug::trusts_one_phase) ? Code::ok : Code::rm_failed;
}

Code Server::end_prepared(const Session& session, ServerBranch& branch, bool commit) {
  const bool own = branch.owner == &session;
  if (!own && holds_prepared_branch(branch)) return Code::retry;
  // XA has no XA_RETRY for a rollback, but flextx's adapters use it.
  if ((commit || dialect_ != Dialect::generic) && env_.strikes(Event::busy_server)) return Code::retry;
  witness_.heard(branch, commit);
  if (branch.remembered) return *branch.remembered;
  if (branch.helper_number)
    env_.count(session.client == branch.owner->client ? Event::helper_ended : Event::helper_recovered);

  const bool mariadb = dialect_ == Dialect::mariadb;
  if (mariadb && !own && branch.epoch == epoch_ && env_.strikes(Event::false_acknowledgement)) {
    branch.state = State::hidden;
    return Code::ok;
  }
  if (commit) sync();
  branch.state = commit ? State::committed : State::rolled_back;
  branch.rollback_unsynced = mariadb && !commit;
  standby_.send([this, &branch] {
    branch.state = State::prepared;
    env_.count(Event::lost_second_phase, branch);
  });
  return !commit || is_confirmed(Bug::trusts_commit) ? Code::ok : Code::rm_failed;
}

bool Server::logical_prepare(ServerBranch& branch, const std::string& key) {
  witness_.asked(branch);
  if (env_.strikes(Event::no_vote)) return false;
  env_.count(Event::logical_prepare, branch);
  branch.is_logically_prepared = true;
  branch.markers.push_back({key, ""});
  witness_.agreed(branch, false);
  return true;
}

std::vector<xa::Xid> Server::scan() const {
  std::vector<xa::Xid> listed;
  for (const ServerBranch& branch : branches_) {
    if (branch.state != State::prepared && !branch.remembered) continue;
    env_.trace("xa_recover lists", branch);
    listed.push_back(branch.xid);
  }
  return listed;
}

bool Server::evict_owner(const Session& asking, std::size_t branch) {
  const ServerBranch& held = branches_.at(branch);
  if (held.owner == &asking || !holds_prepared_branch(held)) return true;
  env_.count(Event::fenced_connection, held);
  env_.at(env_.now() + env_.latency(), [this, &held] { close(*held.owner); });
  return false;
}

std::optional<xa::Fate> Server::fate(std::size_t branch) const {
  const ServerBranch& asked = branches_.at(branch);
  env_.trace("asks for the fate of", asked);
  if (asked.state == State::prepared) return std::nullopt;
  if (dialect_ == Dialect::postgres)
    return asked.state == State::committed ? xa::Fate::committed : xa::Fate::rolled_back;
  return asked.epoch == epoch_ && needs_restart() ? xa::Fate::unconfirmed : xa::Fate::gone;
}

bool Server::may_have_lost(std::size_t branch) const {
  const ServerBranch& asked = branches_.at(branch);
  return !asked.owner->server_open && asked.epoch == epoch_ && needs_restart();
}

void Server::renew_lease(ServerBranch& branch) {
  branch.lease_end = env_.now() + base::barrier_lease;
  env_.at(branch.lease_end, [this, &branch] {
    if (branch.is_over() || env_.now() < branch.lease_end) return;
    env_.count(Event::lease_lapsed, branch);
    close(*branch.owner);
  });
}

bool Server::needs_restart() const {
  return dialect_ == Dialect::mariadb &&
         (!shows_hidden_ || std::ranges::count(branches_, State::hidden, &ServerBranch::state) > 0);
}

void Server::crash() {
  ++epoch_;
  down_until_ = env_.now() + env_.outage();
  for (Session& session : sessions_) close(session);
  for (ServerBranch& branch : branches_) {
    if (!std::exchange(branch.rollback_unsynced, false) && branch.state != State::hidden) continue;
    branch.state = State::prepared;
    env_.count(Event::revived_branch, branch);
  }
}

void Server::disturb_standby() {
  if (!has_standby_ || standby_.is_away() || !env_.strikes(Event::standby_away)) return;
  standby_.leave();
  standby_.send([this, rows = tables_.rows()] { tables_.go_back_to(rows); });
  env_.at(env_.now() + env_.outage(), [this] {
    if (!env_.strikes(Event::failover)) return standby_.catch_up();
    crash();
    standby_.promote();
  });
}

void Server::silence_a_run() {
  const std::vector<const Session*> holders = tables_.holders();
  if (holders.empty() || !env_.strikes(Event::silent_run)) return;
  const Session* const chosen = holders[env_.below(holders.size())];
  close(*std::ranges::find_if(sessions_, [&](const Session& session) { return &session == chosen; }));
}

void Server::tempt_administrator() {
  if (standby_.is_away()) return;
  for (ServerBranch& branch : branches_) {
    const bool is_tempting = branch.work || branch.helper_number;
    if (branch.state != State::prepared || !is_tempting || holds_prepared_branch(branch) || !is_up())
      continue;
    if (!env_.strikes(Event::finished_by_hand, branch)) continue;
    constexpr std::array<std::pair<State, Code>, 4> endings{{{State::committed, Code::heuristic_commit},
                                                             {State::rolled_back, Code::heuristic_rollback},
                                                             {State::mixed, Code::heuristic_mixed},
                                                             {State::mixed, Code::heuristic_hazard}}};
    const bool remembers = dialect_ == Dialect::generic;
    const auto [state, code] = endings.at(env_.below(remembers ? 4 : 2));
    branch.state = state;
    branch.by_hand = true;
    if (remembers) branch.remembered = code;
  }
}

}  // namespace flextx::test
