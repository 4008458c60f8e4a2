#include "tm/runtime/transaction.hpp"

#include <algorithm>

#include "base/scope.hpp"
#include "sql/lists.hpp"
#include "tm/runtime/serializable.hpp"

namespace flextx::tm {
namespace {

using xa::Code;

constexpr base::Duration first_pause_to_settle(2);
constexpr base::Duration longest_pause_to_settle(100);

std::string subject_for(const std::string& label) {
  return label.empty() ? "the transaction" : "the transaction '" + label + "'";
}

const char* word_for(Outcome outcome) {
  if (outcome == Outcome::committed) return "committed";
  return outcome == Outcome::rolled_back ? "rolled_back" : "unknown";
}

}  // namespace

std::string describe_timeout(const std::string& label, base::Duration timeout) {
  return subject_for(label) + " timed out after " + std::to_string(timeout.count()) + " ms";
}

Transaction::Transaction(Coordinator& coordinator, base::Duration timeout, Options options)
    : coordinator_(coordinator),
      id_(coordinator.new_id(options.isolation == Isolation::serializable)),
      beginning_(coordinator.clock.now()),
      timeout_(timeout),
      options_(std::move(options)),
      branch_set_(coordinator, options_.label,
                  options_.keys.size() == 1 ? std::string_view(options_.keys.front().text) : ""),
      logical_(coordinator, id_),
      nesting_(coordinator, id_) {
  if (options_.on_trace) branch_set_.trace_to(trace_.emplace(coordinator.clock, options_.on_trace));
  if (timeout > base::Duration::zero()) {
    timer_ = coordinator.background.set_timer(beginning_ + timeout, [this] {
      if (cancel(Cancellation::timeout)) ++coordinator_.metrics.timeouts;
    });
  }
}

Transaction::~Transaction() {
  if (stage_ == Stage::working) rollback();
  if (still_working_ != nullptr) stop_watching();
}

std::optional<base::Duration> Transaction::time_left() const {
  if (!timer_) return std::nullopt;
  return std::chrono::ceil<base::Duration>(timer_->first - coordinator_.clock.now());
}

std::string Transaction::rollback_reason(std::size_t depth) const {
  if (!is_cancelled_) return nesting_.rollback_reason(depth);
  if (cancellation_ == Cancellation::deadlock)
    return "deadlock: " + cycle_ + "; the first was rolled back, and can be tried again";
  if (cancellation_ == Cancellation::request) return subject_for(options_.label) + " was cancelled";
  return describe_timeout(options_.label, timeout_);
}

base::Refusal Transaction::unfinished_business(std::size_t depth) const {
  if (nesting_.depth() > depth) return "a nested transaction is open; commit it or roll it back first";
  for (const Participant& participant : nesting_.participants(depth)) {
    if (auto business = participant.custom ? participant.custom->unfinished_business() : base::Refusal())
      return business;
  }
  return {};
}

RmConnection* Transaction::connection_to(std::string_view resource) const {
  const auto found = std::ranges::find(connections_, resource, &RmConnection::name);
  return found == connections_.end() ? nullptr : found->get();
}

std::shared_ptr<RmConnection> Transaction::borrow(Resource& resource) {
  await_turn(resource.name());
  const bool may_wait = resource.settings().pool.most > 0 && !connections_.empty();
  if (may_wait) watch_for_deadlocks(&resource);
  const base::Defer stop_waiting([&] {
    if (may_wait) watch_for_deadlocks();
  });
  return resource.borrow(Resource::Pool::application, {id_.sequence, &is_cancelled_});
}

void Transaction::await_turn(std::string_view resource) {
  // A group's batches are strangers to the deadlock, and a snapshot waits for no row. Neither has much time.
  if (options_.is_combined || is_snapshot()) return;
  const base::Duration patience =
      std::min(coordinator_.lock_wait, time_left().value_or(base::Duration::max()));
  is_watched_ |= coordinator_.deadlocks.await_turn({id_, resource, patience / 2, &is_cancelled_});
}

void Transaction::watch_for_deadlocks(const Resource* awaited_pool) {
  is_watched_ |= coordinator_.deadlocks.add(
      id_, connections_, [this](const std::string& cycle) { cancel(Cancellation::deadlock, cycle); },
      awaited_pool);
}

void Transaction::set_branch_options(RmConnection& connection) const {
  const auto own = options_.isolation_of.find(connection.name());
  if (xa::SqlDatabase* const database = connection.capabilities().database) {
    database->set_options({own != options_.isolation_of.end() ? own->second : options_.isolation,
                           options_.is_read_only, options_.may_guard_commit && connection.guards_commit(),
                           options_.label, options_.is_combined, options_.statement_timeout,
                           is_serializable()});
  } else if (options_.is_read_only) {
    throw xa::Failure(Code::rb_protocol,
                      connection.name() + ": a read-only transaction cannot keep it from writing");
  }
}

void Transaction::admit(RmConnection& connection) {
  if (is_closed_to_resources_)
    throw xa::Failure(Code::rb_protocol,
                      connection.name() + ": it is not part of the snapshot; name it when you begin");
  if (connection.is_logical() && superior_)
    throw xa::Failure(
        Code::protocol,
        connection.name() + ": it uses the logical log, so it cannot wait for a superior's verdict");
  if (is_serializable()) admit_to_serializable(coordinator_, connection);
  if (connection.is_logical() && !is_snapshot()) logical_.admit(connection);
  set_branch_options(connection);  // after that, which may run a branch of its own
}

void Transaction::enlist(std::span<const std::shared_ptr<RmConnection>> connections) {
  for (const auto& connection : connections) await_turn(connection->name());
  for (const auto& connection : connections) admit(*connection);
  connect(connections);
  std::vector<bool> sent;
  for (const auto& connection : connections) {
    sent.push_back(!connection->registers_dynamically() && connection->answers_later());
    if (sent.back()) connection->submit(xa::Call::start, coordinator_.xid(id_, connection->name()));
  }
  std::optional<xa::Failure> failure;
  for (std::size_t i = 0; i < connections.size(); ++i) {
    if (failure && !sent[i]) continue;
    try {
      start(*connections[i], sent[i]);
      add(connections[i]);
      nesting_.lead_in(connections[i]);
    } catch (const xa::Failure& error) {
      if (!failure) failure = error;
    }
  }
  watch_for_deadlocks();

  if (failure) throw xa::Failure(*failure);
  if (!is_serializable()) return;
  try {
    for (const auto& connection : connections)
      await_prepared_branches(coordinator_, *connection, is_cancelled_);
  } catch (const xa::Failure& error) {
    nesting_.set_rollback_only(0, error.what(), error.cause());  // as the branch outlasts any child
    throw;
  }
}

// Before they are enlisted. If the timeout severed a connection that had been slow to make, as it is when the
// first of several hosts is down, then every later transaction would time out in the same way.
void Transaction::connect(std::span<const std::shared_ptr<RmConnection>> connections) const {
  if (!timer_) return;
  bool has_waited = false;
  for (const auto& connection : connections) {
    if (connection->capabilities().cancel == nullptr ||
        (connection->is_open() && !connection->was_interrupted()))
      continue;
    connection->is_open() ? connection->refresh() : connection->open();
    has_waited = true;
  }
  if (has_waited && is_cancelled_) throw xa::Failure(Code::rb_timeout, rollback_reason());
}

void Transaction::start(RmConnection& connection, bool already_sent) {
  const auto xid = [&] { return coordinator_.xid(id_, connection.name()); };
  if (connection.registers_dynamically()) return connection.offer(xid());

  const bool was_open = connection.is_open();
  if (!already_sent) connection.submit(xa::Call::start, xid());
  Code code = connection.complete();
  // The connection died while it was idle. If its server restarted, branches may have come back in doubt.
  const bool stale = code == Code::rm_failed && was_open;
  if (stale) coordinator_.background.wake_recovery();
  if (stale || code == Code::retry) {
    connection.submit(xa::Call::start, xid());
    code = connection.complete();
  }
  if (code != Code::ok) throw xa::Failure(code, connection.error());
}

void Transaction::add(const std::shared_ptr<RmConnection>& connection) {
  if (trace_) trace_->begin("branch", connection->name());
  std::unique_lock lock(connections_mutex_);
  connections_.push_back(connection);
  const bool was_missed = is_cancelled_;
  lock.unlock();
  if (was_missed) interrupt(*connection);
}

std::string Transaction::enlist(
    std::size_t depth, const std::string& kind,
    const std::function<std::shared_ptr<CustomParticipant>(const std::string&)>& make_participant) {
  if (is_serializable()) {
    throw std::runtime_error(kind +
                             ": it cannot be part of a serializable transaction, as flextx cannot order its "
                             "commits; name a weaker level");
  }
  pin();  // A custom participant may prepare, or ask about the transaction, whenever it likes.
  std::string name = nesting_.name_branch(kind);
  nesting_.add(depth, {name, nullptr, make_participant(name)});
  if (trace_) trace_->begin("branch", name);
  return name;
}

void Transaction::begin_child() {
  if (is_cancelled_) throw xa::Failure(Code::rb_timeout, rollback_reason());
  nesting_.begin_child(connections_);
  logical_.savepoint(xa::Savepoint::set, nesting_.depth());
}

Transaction::Result Transaction::end_child(Decision decision) {
  std::string reason;
  if (decision == Decision::commit)
    reason = is_cancelled_ ? rollback_reason() : nesting_.check_child(connections_).value_or("");
  if (!reason.empty()) decision = Decision::abort;
  xa::DatabaseError cause = nesting_.cause(nesting_.depth());
  if (decision == Decision::abort) logical_.savepoint(xa::Savepoint::roll_back, nesting_.depth());
  const bool is_sound = nesting_.end_child(connections_, decision);
  if (!is_sound && decision == Decision::commit)
    return {Outcome::rolled_back, rollback_reason(), false, Decision::abort};
  if (rollback_reason().empty() && reason.empty()) has_met_conflict_ = false;  // it has gone with the child
  return {intended_outcome(decision), std::move(reason), false, decision, std::move(cause)};
}

Result Transaction::execute(RmConnection& connection, std::string_view sql, const Parameters& parameters,
                            const RowHandler* on_row) {
  xa::SqlDatabase& database = connection.database();
  const std::optional<sql::Expansion> expanded = sql::expand(sql, database.dialect(), parameters);
  if (expanded) sql = expanded->sql;
  const Parameters& values = expanded ? expanded->parameters : parameters;
  flextx::Result result;
  if (Script* const script = logical_.script(connection)) {
    result = script->run(database, coordinator_.clock, sql, values, on_row);
  } else if (on_row != nullptr) {
    result.row_count = database.stream(sql, values, *on_row);
  } else {
    result = database.execute(sql, values);
  }
  require_room_in_log();
  return result;
}

void Transaction::run(RmConnection& connection, xa::Flight& flight) {
  Script* const script = logical_.script(connection);
  script != nullptr ? script->run(connection.database(), coordinator_.clock, flight)
                    : connection.database().run(flight);
  require_room_in_log();
}

// No other branch may prepare meanwhile, because the deadlock watch cannot tell whose the locks of a prepared
// branch are. A key, the gate of a logical branch and a serializable vote have to come after all the work.
void Transaction::run_last(RmConnection& connection, xa::Flight& flight,
                           std::function<void(const std::function<void()>&)> conclude) {
  const auto prepares = [](const auto& one) { return !one->holds_log(); };
  const bool prepares_alone = connections_.size() == 2 && prepares(&connection) && !connection.is_logical() &&
                              std::ranges::count_if(connections_, prepares) == 1;
  if (!prepares_alone || !options_.keys.empty() || is_serializable())
    return conclude([&] { run(connection, flight); });
  std::function<void()> await;
  try {
    await = connection.database().run_with_prepare(flight);
  } catch (const xa::Failure&) {
    return conclude([] { throw; });
  }
  if (!await) return conclude([] {});
  still_working_ = &connection;
  conclude_work_ = [await = std::move(await), conclude = std::move(conclude)] { conclude(await); };
}

void Transaction::require_room_in_log() {
  const auto votes = [](const Participant& participant) {
    return !participant.custom || participant.custom->branch().role == xa::Role::writer;
  };
  logical_.require_room(connections_,
                        static_cast<std::size_t>(std::ranges::count_if(nesting_.participants(0), votes)));
}

bool Transaction::cancel(Cancellation why, const std::string& cycle) {
  std::unique_lock lock(connections_mutex_);
  if (is_cancelled_) return false;
  cancellation_ = why;
  cycle_ = cycle;
  is_cancelled_ = true;
  const auto connections = connections_;
  lock.unlock();
  coordinator_.transactions.set_rollback_only(id_);  // which its subordinates hear when they next ask
  for (const auto& connection : connections) interrupt(*connection);
  return true;
}

void Transaction::interrupt(RmConnection& connection) {
  try {
    if (auto rest = connection.interrupt()) coordinator_.background.run_later(std::move(rest));
  } catch (const std::exception& error) {
    // The other branches must still lose their locks.
    coordinator_.report(
        {base::Severity::warning, "failure",
         connection.name() +
             ": a transaction that timed out may keep its locks until it ends: " + error.what(),
         to_text(id_), connection.name()});
  }
}

// Before a commit, or a subordinate's prepare.
void Transaction::close() {
  begin_phase("vote");
  nesting_.resume(connections_);
  stage_ = Stage::closing;
  if (!is_cancelled_) nesting_.tell_before_commit();
  if (const base::Refusal business = unfinished_business(0)) nesting_.set_rollback_only(0, *business);
  if (!options_.keys.empty() && rollback_reason().empty()) write_keys();
  if (is_serializable() && rollback_reason().empty()) give_helpers();
  if (!rollback_reason().empty()) note_conflicts();
  stop_work();
}

void Transaction::write_keys() try {
  Resource& resource = *options_.keys.front().resource;
  if (connection_to(resource.name()) == nullptr) {
    const std::shared_ptr<RmConnection> connection = borrow(resource);
    enlist({&connection, 1});
  }
  RmConnection& holder = *connection_to(resource.name());
  // If the application has ended the branch on the native handle, the key would commit by itself.
  holder.database().require_sound_branch();
  has_lost_key_ = !coordinator_.keys.write(holder, options_.keys, id_);
  if (has_lost_key_)
    throw xa::Failure(Code::rb_transient, "its key was used, or settled by has_committed, while it ran");
} catch (const xa::Failure& failure) {
  if (!is_cancelled_) note_failure(failure.code());
  nesting_.set_rollback_only(0, with_name(options_.keys.front().resource->name(), failure.what()),
                             failure.cause());
}

void Transaction::give_helpers() try {
  for (const auto& connection : connections_) {
    if (Helpers::Lease helper = give_helper(coordinator_, *connection, id_))
      helpers_.push_back(std::move(helper));
  }
} catch (const xa::Failure& failure) {
  if (!is_cancelled_) note_failure(failure.code());
  nesting_.set_rollback_only(0, failure.what(), failure.cause());
}

// False if the transaction can only roll back.
bool Transaction::make_prior_writes() {
  const auto writes = std::exchange(prior_writes_, {});
  return std::ranges::all_of(writes, [this](const std::function<void()>& write) {
    write();
    return rollback_reason().empty();
  });
}

void Transaction::begin_phase(const char* name) {
  if (trace_) trace_->begin_phase(name);
}

void Transaction::pin() {
  coordinator_.log.require_incarnation(id_.incarnation);
  if (!std::exchange(is_pinned_, true)) coordinator_.transactions.pin(id_);
}

void Transaction::stop_work() {
  stage_ = Stage::ending;
  nesting_.resume(connections_);
  while (nesting_.depth() > 0) end_child(Decision::abort);
  for (const auto& connection : connections_) {
    if (connection.get() == still_working_) {
      branch_set_.add(id_, {connection->name(), connection, nullptr, [this] { return await_last_work(); }},
                      {.is_working = true});
    } else if (!connection->registers_dynamically() || connection->withdraw_offer()) {
      branch_set_.add(id_, {connection->name(), connection}, Branch{});
    }
  }
  if (still_working_ == nullptr) stop_watching();
  nesting_.hand_participants_to(branch_set_);
}

// False if the transaction can only roll back.
bool Transaction::await_last_work() {
  if (still_working_ != nullptr) {
    conclude_work_();
    still_working_ = nullptr;
    stop_watching();
  }
  return rollback_reason().empty();
}

// From here on nothing cancels the transaction.
void Transaction::stop_watching() {
  if (timer_) coordinator_.background.cancel_timer(*timer_);
  if (is_watched_) coordinator_.deadlocks.remove(id_);
  connections_.clear();
}

// A statement on a native handle may have met one, and only a vote would tell of that.
void Transaction::note_conflicts() {
  for (const auto& connection : connections_) {
    xa::SqlDatabase* const database = connection->capabilities().database;
    has_met_conflict_ |= !is_cancelled_ && database != nullptr && database->has_met_conflict();
  }
}

Transaction::Result Transaction::rollback() {
  note_conflicts();

  stop_work();
  await_last_work();
  return finish(Decision::abort, "");
}

Transaction::Result Transaction::commit(Return when) {
  const base::Instant start = coordinator_.clock.now();
  close();
  std::string reason = rollback_reason();
  const Decision decision = reason.empty() ? decide(reason) : Decision::abort;
  // A failure of that work is why its branch has voted no, if it has.
  if (!await_last_work()) {
    FLEXTX_CHECK(decision == Decision::abort);
    reason = rollback_reason();
    objection_.reset();
  }
  if (decision == Decision::commit && when == Return::when_logged) branch_set_.hand_over();
  Result result = finish(decision, std::move(reason));
  coordinator_.metrics.commit_time.add(coordinator_.clock.now() - start);
  return result;
}

Transaction::Result Transaction::prepare(std::optional<std::string>& prepare_token) {
  stop_work();
  std::string reason = rollback_reason();
  if (reason.empty() && branch_set_.empty()) return {Outcome::committed};
  if (reason.empty()) reason = reason_not_to_vote(true).value_or("");
  if (!reason.empty()) return finish(Decision::abort, std::move(reason));
  const Voting voting = vote(Voting::Scope::part, reason);
  if (!voting.awaits_log()) return finish(voting.decision(), std::move(reason));
  try {
    coordinator_.log.require_sign_of_life();
  } catch (const std::runtime_error& error) {
    return finish(Decision::abort, error.what());
  }
  prepare_token = branch_set_.report().front().enlistment.prepare_token;
  return {Outcome::committed};
}

Voting Transaction::vote(Voting::Scope scope, std::string& reason) {
  Voting voting = branch_set_.vote(scope, reason, [this] { return make_prior_writes(); });
  if (const auto& objection = voting.objection()) {
    note_failure(objection->code);
    objection_ = branch_set_.report()[static_cast<std::ptrdiff_t>(objection->call.branch)].enlistment.cause;
  }
  return voting;
}

// Whether the transaction may go on to phase one. With `prepares`, some of its branches will.
base::Refusal Transaction::reason_not_to_vote(bool prepares) try {
  if (prepares) pin();
  base::Refusal refusal = branch_set_.pass_gates(logical_, prepares);
  if (logical_.was_overtaken()) note_failure(Code::rb_transient);
  return refusal;
} catch (const std::runtime_error& error) {
  return error.what();
}

// Phase one. Unless the decision is to commit, `reason` says why.
Decision Transaction::decide(std::string& reason) {
  const bool prepares = branch_set_.choose_protocol() > Protocol::one_phase;
  if (!prepares && !make_prior_writes()) return Decision::abort;
  if (const base::Refusal refusal = reason_not_to_vote(prepares)) {
    reason = *refusal;
    return Decision::abort;
  }
  Voting voting = vote(Voting::Scope::whole, reason);
  FLEXTX_CHECK(prior_writes_.empty() || voting.objection());
  if (!voting.awaits_log() && !voting.log_decides()) return voting.decision();
  CommitRecord record = branch_set_.commit_record();
  if (voting.awaits_log()) {
    // A crash before this record is durable aborts the transaction: no branch has been told to commit, and
    // recovery rolls back those that it finds without a record. After that, recovery commits them all.
    WriteResult written = force(record);
    reason = std::move(written.error);
    voting.on(written.durability);
  }
  if (voting.decision() == Decision::unknown) voting.on(settle(reason));
  if (voting.decision() == Decision::commit)
    coordinator_.transactions.remember_commit(id_, std::move(record));
  if (voting.decision() == Decision::unknown) unsettled_ = branch_set_.commit_record();
  return voting.decision();
}

WriteResult Transaction::force(const CommitRecord& record) {
  begin_phase("log");
  const base::Instant start = coordinator_.clock.now();
  WriteResult written = coordinator_.log.force(id_.incarnation, record);
  coordinator_.metrics.log_time.add(coordinator_.clock.now() - start);
  if (trace_) trace_->fail_phase(written.error);
  return written;
}

// The write of the commit record went unanswered. This finds out whether the log has it.
Durability Transaction::settle(std::string& reason) {
  const base::Instant deadline = coordinator_.clock.now() + coordinator_.delivery_wait;
  Durability durability = Durability::unknown;
  for (base::Duration pause = first_pause_to_settle;; pause = std::min(2 * pause, longest_pause_to_settle)) {
    branch_set_.reconnect_to_log();
    try {
      durability = coordinator_.log.settle(id_);
      break;
    } catch (const std::runtime_error&) {
      if (coordinator_.clock.now() + pause > deadline) break;
    }
    coordinator_.clock.sleep(pause);
  }
  if (durability == Durability::durable) reason.clear();
  if (durability != Durability::unknown) return durability;
  reason += "; transaction " + to_text(id_) +
            (!coordinator_.log.can_be_cut_off()
                 ? " stays prepared until the log can be written again, or this program ends"
                 : " ends as the log says, which recovery will see to");
  coordinator_.report({base::Severity::error, "log_failure", reason, to_text(id_)});
  return durability;
}

Transaction::Result Transaction::finish(Decision decision, std::string reason) {
  begin_phase("delivery");
  for (Helpers::Lease& helper : std::exchange(helpers_, {})) {
    if (unsettled_) coordinator_.helpers.keep_until_settled(std::move(helper), id_);
  }
  if (decision != Decision::commit) logical_.withdraw(decision);
  const bool left_work = branch_set_.complete(decision);
  // With the decision unknown the transaction stays pinned, so that recovery here never presumes an abort.
  if (unsettled_) coordinator_.transactions.mark_unsettled(id_, std::move(*unsettled_));
  if (is_pinned_ && !unsettled_) coordinator_.transactions.unpin(id_);
  if (left_work || unsettled_) coordinator_.background.wake_recovery();

  bool is_heuristic = false;
  for (const BranchSet::Report& one : branch_set_.report()) {
    if (one.enlistment.connection) one.enlistment.connection->return_handle();
    if (const auto heuristic = one.heuristic(decision)) {
      reason = *heuristic;
      is_heuristic = true;
    }
  }
  const Outcome outcome = branch_set_.outcome(decision);
  coordinator_.metrics.count(outcome);
  coordinator_.metrics.lifetime.add(coordinator_.clock.now() - beginning_);
  stage_ = Stage::ended;
  if (trace_) trace_->finish(to_text(id_), options_.label, word_for(outcome), reason);
  nesting_.tell_end(outcome);
  return {outcome,      std::move(reason), is_heuristic, decision, objection_.value_or(nesting_.cause(0)),
          has_lost_key_};
}

// ----- As a part of another's transaction
//
// A subordinate logs once, before it votes. It has no need to log the decision, because the superior keeps
// that until it hears that every branch here has finished.

void Transaction::subordinate(Superior superior, std::vector<std::uint64_t> lineage) {
  superior_ = std::move(superior);
  lineage_ = std::move(lineage);
}

Transaction::Result Transaction::prepare_as_subordinate() {
  close();
  if (rollback_reason().empty()) make_prior_writes();
  std::string reason = rollback_reason();
  if (reason.empty()) reason = branch_set_.choose_protocol_as_part().value_or("");
  if (reason.empty()) reason = reason_not_to_vote(true).value_or("");
  if (!reason.empty()) return finish(Decision::abort, std::move(reason));

  const Voting voting = vote(Voting::Scope::part, reason);
  if (voting.objection()) return finish(Decision::abort, std::move(reason));
  if (!voting.awaits_log()) {
    // The superior may yet abort, so not even a NOTIFY may get out.
    branch_set_.deliver(Decision::abort, base::Duration::zero());
    return finish(Decision::commit, "");
  }

  // A crash before this is durable aborts the part, which has not voted. After it, recovery asks the
  // superior. If the write goes unanswered the vote is no, so the record is harmless should it turn up.
  CommitRecord prepare_record = branch_set_.commit_record();
  prepare_record.superior = superior_;
  if (WriteResult written = force(prepare_record); written.durability != Durability::durable) {
    coordinator_.log.drop(id_);
    return finish(Decision::abort, std::move(written.error));
  }
  branch_set_.leave_thread();
  begin_phase("wait");
  stage_ = Stage::prepared;
  return {Outcome::committed};
}

Transaction::Result Transaction::conclude(Decision decision) {
  stage_ = Stage::ending;
  branch_set_.rejoin_thread();
  if (decision == Decision::commit) {
    coordinator_.transactions.remember_commit(id_, branch_set_.commit_record());
  } else {
    coordinator_.log.drop(id_);
    // The superior may have forgotten the transaction because another process has committed it.
    if (coordinator_.log.may_be_fenced(id_.incarnation)) branch_set_.doubt_prepared();
  }
  return finish(decision, "");
}

}  // namespace flextx::tm
