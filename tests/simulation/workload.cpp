#include "tests/simulation/workload.hpp"

#include "tests/simulation/operator.hpp"
#include "tests/simulation/watched_log.hpp"
#include "tm/plans/cleaner.hpp"

namespace flextx::test {
namespace {

using Return = tm::Transaction::Return;

// Long enough for every outage to end, every command to arrive and every closed connection to be noticed.
constexpr Time quiet_time = 3 * longest_fault;

std::string file_of(const tm::Uuid& run) { return tm::to_text(run) + ".log"; }

Event event_for(tm::Outcome outcome) {
  switch (outcome) {
    case tm::Outcome::committed: return Event::told_committed;
    case tm::Outcome::rolled_back: return Event::told_rolled_back;
    case tm::Outcome::mixed: return Event::told_mixed;
    case tm::Outcome::hazard: break;
  }
  return Event::told_hazard;
}

}  // namespace

Workload::Workload(World& world, Invariants& invariants)
    : world_(world),
      env_(world.env),
      invariants_(invariants),
      settings_{"sim", "log"},
      planner_(world, invariants, settings_),
      batcher_(world, invariants, settings_),
      has_batches_(env_.one_in(3)),
      has_plans_(env_.one_in(2)),
      has_meddler_(env_.one_in(3) || env_.bug == Bug::skips_helper),
      transactions_left_(1 + env_.below(env_.one_in(16) ? 30 : 8)) {
  settings_.limits.server_wait = 10ms;
  settings_.limits.lock_wait = 10ms;
  settings_.delivery_wait = base::Duration(4 << env_.below(5));
  for (std::uint64_t count = 2 + env_.below(2); count > 0; --count) add_resource();
  choose_protocols();
  if (env_.one_in(8)) add_stranger();
  if (reaches_out_) reach_out();
  env_.spawn(world_.outside, [this] { direct(); });
}

void Workload::add_resource() {
  constexpr std::array names{"postgres", "mariadb", "generic"};
  const std::size_t choice = env_.below(names.size());
  const auto dialect = static_cast<Dialect>(choice);
  // Resources on one MariaDB server list each other's branches.
  const bool shares = dialect == Dialect::mariadb && !server_of_.empty() &&
                      server_of_.back()->dialect() == dialect && env_.one_in(2);
  if (!shares) invariants_.add_server(dialect);
  const std::string name = names.at(choice) + std::to_string(server_of_.size());
  server_of_.push_back(&world_.servers.back());
  settings_.resources.push_back({name, world_.drivers.driver_for(world_.servers.back())});
}

void Workload::choose_protocols() {
  const bool wants_table = env_.one_in(2);
  const bool wants_logical = env_.one_in(3);
  for (tm::ResourceSettings& resource : settings_.resources) {
    if (!resource.driver.family) continue;
    resource.holds_log = wants_table && settings_.log_host() == nullptr;
    resource.is_logical = wants_logical && !resource.holds_log && !env_.one_in(4);
  }
  const auto holder = std::ranges::find_if(settings_.resources, [](const tm::ResourceSettings& one) {
    return one.driver.family && !one.is_logical;
  });
  if (holder == settings_.resources.end() || !env_.one_in(3)) return;
  holder->holds_keys = tm::ResourceSettings::HoldsKeys::by_default;
  for (std::uint64_t count = 1 + env_.below(3); count > 0; --count)
    keys_.push_back("key" + std::to_string(count));
}

std::unique_ptr<tm::DecisionLog> Workload::open_log() {
  if (const tm::ResourceSettings* host = settings_.log_host()) {
    const auto options = world_.table_log_options(settings_, *host);
    return std::make_unique<WatchedLog<tm::TableLog>>(env_, invariants_, world_.clock, options);
  }
  const auto options = world_.directory_log_options(settings_);
  return std::make_unique<WatchedLog<tm::DirectoryLog>>(env_, invariants_, world_.disk, world_.clock,
                                                        options);
}

// A branch of another manager, or of this one with a log that is elsewhere.
void Workload::add_stranger() {
  const tm::Uuid manager = tm::name_uuid(env_.one_in(2) ? settings_.name : "other");
  const tm::BranchId id{manager, world_.new_uuid(), {world_.new_uuid(), 1}, settings_.resources.front().name};
  invariants_.belongs_to_another(server_of_.front()->adopt(tm::to_xid(id)));
}

// The host of the log may claim to have one writer at a time, though the simulated server takes any number.
void Workload::reach_out() {
  planner_.reach_out(
      [this](const char* name, const Program& program, Time delay) { launch(name, program, delay, false); });
  for (tm::ResourceSettings& resource : settings_.resources)
    resource.driver.traits.single_writer = resource.holds_log && env_.one_in(3);
}

void Workload::direct() {
  for (std::uint64_t count = 1 + env_.below(3); count > 0; --count)
    launch("app", &Workload::application, env_.up_to(5ms));
  if (env_.one_in(3)) launch("recover", &Workload::recovery_tool, env_.up_to(40ms));
  if (has_meddler_) {
    launch("meddler", &Workload::meddling_operator, env_.up_to(40ms));
    spawn(world_.outside, [this] { kill_in_commit(); });
  }
  await_rest();

  env_.trace("faults stop");
  env_.stop_faults();
  // Until the plan cleaner has synced a finished plan, recovery takes its steps to be held.
  env_.sleep(quiet_time + tm::PlanCleaner::pause_after_failure);
  restart_servers(false);
  // The applications that are still running must finish everything by themselves.
  phase_ = Phase::recovery;
  resting_ = 0;
  await_rest();
  env_.sleep(quiet_time);
  if (survivors_ > 0) invariants_.check_nothing_in_doubt();
  phase_ = Phase::exit;
  resting_ = 0;
  await_rest();

  // What has been finished must stay so, or be finished the same way again.
  if (env_.one_in(4)) {
    env_.trace("everything restarts");
    world_.cut_power();
    restart_servers(true);
  }
  let_operator_finish();
  if (!keys_.empty()) {
    launch("retry", &Workload::retrying_client);
    await_rest();
    restart_servers(false);
    let_operator_finish();
  }
  if (reaches_out_) {
    launch("reviewer", std::bind_front(&Planner::review, &planner_), {}, false);
    await_rest();
  }
  env_.sleep(quiet_time);

  invariants_.check_outcomes();
  planner_.check_outcomes();
  batcher_.check_outcomes();
  auditor_.check_outcomes();
  invariants_.check_nothing_in_doubt();
  // Each file but the log's identity and the plans' summaries is named after a run.
  invariants_.check_no_file_has("-");
  invariants_.check_no_rows();
}

// Chance alone seldom leaves an operator anything to resolve.
void Workload::kill_in_commit() {
  const Process* owner = nullptr;
  const auto find_owner = [&] {
    for (const Server& server : world_.servers) {
      for (const ServerBranch& branch : server.branches()) {
        if (branch.work && branch.state == ServerBranch::State::prepared) owner = branch.owner->client;
      }
    }
    return owner != nullptr;
  };
  env_.await(find_owner, 60ms);
  env_.sleep(env_.up_to(4ms));
  for (Process& process : world_.processes) {
    if (&process == owner) world_.kill(process);
  }
}

// A plan that goes on may commit on MariaDB from a second connection, which only a later restart can prove.
void Workload::let_operator_finish() {
  const auto is_journal = [](const std::string& name) { return name.ends_with(".plans"); };
  const auto has_rows = [](const Server& server) {
    const auto is_no_summary = [](const auto& row) { return row.first.find("/ended/") == std::string::npos; };
    return std::ranges::count_if(server.tables().rows(), is_no_summary) > 1;
  };
  const auto has_more = [&] {
    return std::ranges::any_of(world_.disk.names(), is_journal) ||
           std::ranges::any_of(world_.servers, has_rows);
  };
  for (int round = 0; round == 0 || (round == 1 && has_more()); ++round) {
    if (round > 0) restart_servers(false);
    launch("operator", &Workload::operator_tool);
    await_rest();
  }
}

void Workload::await_rest() {
  env_.await([this] { return resting_ == threads_; });
}

void Workload::rest_until(Phase phase) {
  ++resting_;
  env_.await([this, phase] { return phase_ == phase; });
}

void Workload::restart_servers(bool all) {
  for (Server& server : world_.servers) {
    if (all || server.needs_restart()) server.crash();
  }
  env_.sleep(quiet_time);
}

void Workload::spawn(Process& process, Scheduler::Task body) {
  ++threads_;
  env_.spawn(process, [this, body = std::move(body)] {
    try {
      body();
    } catch (const std::exception& error) {
      invariants_.escaped(error);
    }
    --threads_;
  });
}

void Workload::launch(const char* name, void (Workload::*program)(Node&), Time delay) {
  launch(name, std::bind_front(program, this), delay, program == &Workload::application);
}

void Workload::launch(const char* name, const Program& program, Time delay, bool begins_incarnation) {
  // Only a process that has started can be hit by a power loss.
  spawn(world_.outside, [=, this] {
    env_.sleep(delay);
    Process& process = world_.start_process(name);
    spawn(process, [=, this, &process] { run(process, program, begins_incarnation); });
  });
}

void Workload::run(Process& process, const Program& program, bool begins_incarnation) {
  std::optional<Node> node;
  try {
    node.emplace(world_, invariants_, settings_, open_log(), nullptr,
                 [this, &process](auto body) { spawn(process, std::move(body)); });
    if (begins_incarnation) node->begin_incarnation();
  } catch (const std::runtime_error& error) {
    process.saw_log_trouble = settings_.log_host() != nullptr && phase_ == Phase::faults;
    if (!process.saw_disk_fault && !process.saw_log_trouble) throw;
    env_.trace("cannot start:", error.what());
    node.reset();
  }
  const tm::Uuid run = node ? node->coordinator().log.incarnation() : tm::Uuid{};
  if (node) program(*node);
  node.reset();
  if (phase_ == Phase::exit && !process.dead) invariants_.check_no_file_has(file_of(run));
  if (phase_ == Phase::faults) follow(process);
  env_.trace("exits");
  world_.kill(process);
}

// Starts what a supervisor or an administrator would after a process has ended.
void Workload::follow(const Process& ended) {
  const bool failed = ended.dead || ended.saw_disk_fault || ended.saw_log_trouble;
  if ((!failed && transactions_left_ == 0) || restarts_left_-- <= 0) return;
  for (std::uint64_t count = has_meddler_ && failed ? 1 + env_.below(2) : 0; count > 0; --count)
    launch("meddler", &Workload::meddling_operator, env_.up_to(5ms));
  const bool restarts = transactions_left_ > 0 || env_.one_in(2);
  const Time delay = has_meddler_ ? 100ms : 5ms;
  if (restarts) launch("app", &Workload::application, env_.up_to(delay));
  if (!restarts || (failed && env_.one_in(3))) launch("recover", &Workload::recovery_tool, env_.up_to(delay));
}

void Workload::application(Node& node) {
  node.recover(env_.one_in(4) ? tm::recover : tm::recovery_pass);
  // As a job that clears away old files might. Only an idle run's: no log survives the loss of a decision.
  if (settings_.log_host() == nullptr && env_.strikes(Event::deleted_file))
    world_.disk.delete_unasked(file_of(node.coordinator().log.incarnation()));
  for (std::uint64_t count = 1 + env_.below(3); count > 0; --count)
    node.start_thread([this, &node] { application_thread(node); });
  for (std::uint64_t count = has_snapshots_ ? env_.below(3) : 0; count > 0; --count)
    node.start_thread([this, &node] { auditing_thread(node); });
  node.recover_in_background();

  // A program whose log has failed has to end before its transactions can be recovered.
  const Process& process = env_.process();
  if (process.dead || process.saw_disk_fault || transactions_left_ > 0 || env_.one_in(2)) return;
  rest_until(Phase::recovery);
  if (!process.dead) {
    ++survivors_;
    node.recover_fully();
    planner_.finish_plans(node);
    if (has_plans_) node.recover_fully();
  }
  rest_until(Phase::exit);
}

void Workload::recovery_tool(Node& node) { node.recover(tm::recover); }

void Workload::operator_tool(Node& node) {
  node.recover_fully();
  if (has_plans_) {
    node.begin_incarnation();
    planner_.finish_plans(node);
    node.recover_fully();
  }
  Operator(env_, invariants_, node).forget_all();
}

void Workload::meddling_operator(Node& node) {
  // A table log takes a run for dead only at a second look.
  for (int round = 0; round < 3 && env_.step(); ++round) {
    Operator(env_, invariants_, node).meddle();
    env_.sleep(env_.outage());
  }
}

// Whatever has become of the earlier attempts, each key's work is done once this has ended.
void Workload::retrying_client(Node& node) {
  node.begin_incarnation();
  node.recover_fully();
  for (const std::string& key : keys_) {
    for (int attempt = 0; attempt < 20 && !node.coordinator().keys.look_up(key).is_committed; ++attempt) {
      transact(node, {}, key);
      node.recover_in_background();
    }
    invariants_.told_of_key(key, true, 0);
  }
  node.recover_in_background();
  node.recover_fully();
}

// A TX thread keeps its connections. One that uses the C++ API borrows them for each transaction.
void Workload::application_thread(Node& node) {
  Connections kept;
  if (env_.one_in(2)) {
    for (const tm::Resource& resource : node.coordinator().resources.all())
      kept.push_back(resource.new_connection());
  }
  while (env_.step() && transactions_left_ > 0) {
    --transactions_left_;
    const std::string key = keys_.empty() ? "" : keys_[env_.below(keys_.size())];
    if (!key.empty() && env_.one_in(4)) ask_about(node, key);
    if (has_batches_ && !env_.one_in(4)) {
      batcher_.submit_some(node, keys_);
    } else {
      has_plans_ && !env_.one_in(4) ? use_plans(node, kept, key) : transact(node, kept, key);
    }
    if (env_.one_in(6)) return;
  }
}

void Workload::use_plans(Node& node, const Connections& kept, const std::string& key) {
  if (!reaches_out_ || env_.one_in(2)) return planner_.run_one(node);
  if (env_.one_in(6)) return launch("detach", std::bind_front(&Planner::detach_one, &planner_), {}, true);
  transact(node, kept, key, env_.one_in(3) ? Submits::plans_as_lone_writer : Submits::plans);
}

void Workload::auditing_thread(Node& node) {
  for (std::uint64_t count = 1 + env_.below(3); count > 0 && env_.step(); --count) {
    env_.sleep(env_.up_to(15ms));
    auditor_.audit(node);
  }
}

void Workload::ask_about(Node& node, const std::string& key) try {
  const std::size_t first_later_attempt = invariants_.new_attempt();
  const bool has_committed = node.coordinator().keys.has_committed(key);
  if (env_.process().dead) return;
  env_.count(has_committed ? Event::key_found : Event::key_denied, key);
  invariants_.told_of_key(key, has_committed, first_later_attempt);
} catch (const std::runtime_error& error) {
  env_.trace("cannot tell of", key, error.what());
}

// False if the transaction is not to go on.
bool Workload::take_key(Node& node, const std::string& key, tm::Transaction::Options& options) try {
  const tm::KeyState state = node.coordinator().keys.look_up(key);
  if (env_.process().dead) return false;
  if (state.is_committed) invariants_.told_of_key(key, true, 0);
  options.keys = {state};
  return !state.is_committed;
} catch (const std::runtime_error& error) {
  env_.trace("cannot look up", key, error.what());
  return false;
}

void Workload::transact(Node& node, const Connections& kept, const std::string& key, Submits submits) {
  const base::Duration timeout(env_.one_in(4) ? 1 + env_.below(10) : 0);
  tm::Transaction::Options options;
  if (has_serializable_ && !env_.one_in(4)) {
    options.isolation = Isolation::serializable;
    // So that a helper comes to the end of its service in the midst of a commit.
    if (env_.one_in(4)) env_.sleep(tm::Helpers::longest_service - env_.up_to(20ms));
  }
  if (!key.empty() && !take_key(node, key, options)) return;
  tm::Transaction transaction(node.coordinator(), timeout, options);
  const std::size_t work = invariants_.begun(transaction.id());
  invariants_.keyed(work, key, invariants_.new_attempt());

  env_.trace("begins transaction", transaction.id().sequence, "as T" + std::to_string(work));
  const bool submits_first = submits != Submits::nothing && env_.one_in(2);
  if (submits_first) planner_.submit_with(node, transaction, work);
  try {
    if (transaction.nesting().depth() == 0)
      write(node.coordinator(), transaction, work, kept, submits == Submits::plans_as_lone_writer);
  } catch (const xa::Failure& failure) {
    env_.trace("cannot enlist:", failure.what());
    return invariants_.doomed(work);
  }
  if (submits != Submits::nothing && !submits_first) planner_.submit_with(node, transaction, work);
  if (submits != Submits::nothing && transaction.connections().size() == 1)
    env_.count(Event::lone_writer_submitted);
  conclude(transaction, work);
}

// The application is careless: it goes on to commit even if a connection was lost under its statement.
void Workload::write(tm::Coordinator& coordinator, tm::Transaction& transaction, std::size_t work,
                     const Connections& kept, bool is_lone) {
  transaction.enlist(kept);
  const std::size_t lone = is_lone ? env_.below(server_of_.size()) : 0;
  for (std::size_t i = 0; i < server_of_.size(); ++i) {
    tm::Resource& resource = coordinator.resources.all()[i];
    const bool gets_key = resource.settings().holds_keys != tm::ResourceSettings::HoldsKeys::no;
    const bool is_refused =
        transaction.is_serializable() && (!resource.family() || resource.settings().is_logical);
    if (is_refused || (!gets_key && (is_lone ? i != lone : env_.one_in(10)))) continue;

    const auto connection = kept.empty() ? resource.borrow(tm::Resource::Pool::application) : kept[i];
    if (kept.empty()) transaction.enlist({&connection, 1});
    if (!env_.step() || (!gets_key && env_.one_in(8))) continue;
    ServerBranch& branch = *server_of_[i]->find(coordinator.xid(transaction.id(), resource.name()));
    if (connection->is_logical()) transaction.execute(*connection, "write", {{"branch", branch.number}});
    invariants_.wrote(work, branch);
  }
}

void Workload::conclude(tm::Transaction& transaction, std::size_t work) {
  const bool commits = !env_.one_in(12);
  const Return when = env_.one_in(3) ? Return::when_logged : Return::when_completed;
  if (transaction.has_timed_out()) env_.count(Event::timeout);
  if (transaction.has_timed_out() || !commits) invariants_.doomed(work);
  if (commits) invariants_.asked_to_commit(work);
  const tm::Transaction::Result result = commits ? transaction.commit(when) : transaction.rollback();
  if (env_.process().dead) return;
  if (transaction.is_serializable() && result.outcome == tm::Outcome::committed)
    env_.count(Event::serializable_committed);
  if (result.has_lost_key) env_.count(Event::key_lost);
  env_.count(event_for(result.outcome), "T" + std::to_string(work), result.reason);
  invariants_.answered(work, result.outcome);
}

}  // namespace flextx::test
