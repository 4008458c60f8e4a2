#include "tests/simulation/tree.hpp"

#include "tests/simulation/plan_designer.hpp"
#include "tm/log/directory_log.hpp"
#include "tm/log/table_log.hpp"
#include "tm/remote/dialogue.hpp"
#include "tm/remote/subordinates.hpp"

namespace flextx::test {
namespace {

using tm::Decision;
using tm::Outcome;
using tm::remote::Dialogue;
using tm::remote::ReplyStatus;

constexpr Time time_to_settle = 6 * longest_fault;
constexpr int deepest = 3;

}  // namespace

Tree::Tree(World& world, Invariants& invariants)
    : world_(world), env_(world.env), invariants_(invariants), transactions_left_(1 + env_.below(5)) {
  const std::vector<std::string> names{"a", "b", "c"};
  for (const std::string& name : names) {
    Service& service = services_.emplace_back(Service{{name, "log"}});
    tm::Settings& settings = service.settings;
    settings.limits.server_wait = settings.limits.lock_wait = 10ms;
    settings.delivery_wait = base::Duration(4 << env_.below(5));
    for (std::uint64_t count = 1 + env_.below(2); count > 0; --count) {
      Server& server = invariants_.add_server(static_cast<Dialect>(env_.below(3)));
      service.servers.push_back(&server);
      auto& resource =
          settings.resources.emplace_back(name + std::to_string(count), world_.drivers.driver_for(server));
      resource.holds_log = resource.driver.family && settings.log_host() == nullptr && env_.one_in(3);
    }
    for (const std::string& other : names) {
      if (other != name) settings.peers.push_back({other, std::min(name, other) + std::max(name, other)});
    }
  }
  env_.spawn(world_.outside, [this] { direct(); });
}

// ----- Processes

void Tree::direct() {
  const auto launch_all = [this](bool doubles) {
    for (Service& service : services_) {
      for (int count = doubles && env_.one_in(4) ? 2 : 1; count > 0; --count) launch(service);
    }
  };
  launch_all(true);
  env_.await([this] { return transactions_left_ == 0 && transacting_ == 0; }, 2s);
  transactions_left_ = 0;
  env_.sleep(env_.outage());
  env_.trace("faults stop");
  env_.stop_faults();
  // A commit on MariaDB from a second connection is proven only by a restart, and its superior waits for
  // that.
  for (int round = 0; round < 2; ++round) {
    phase_ = Phase::calm;
    env_.await([this] { return transacting_ == 0; });
    for (int restarts = 0; restarts < 2 - round; ++restarts) {
      env_.sleep(time_to_settle);
      for (Server& server : world_.servers) {
        if (server.needs_restart()) server.crash();
      }
    }
    env_.sleep(time_to_settle);
    invariants_.check_nothing_in_doubt();
    phase_ = Phase::exit;
    env_.await([this] { return threads_ == 0; });
    if (round == 0 && env_.one_in(4)) world_.cut_power();
    if (round == 0) launch_all(false);
  }
  check_outcomes();
  invariants_.check_no_file_has("-");
  invariants_.check_no_rows();
}

void Tree::spawn(Process& process, Scheduler::Task body) {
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

void Tree::launch(Service& service) {
  spawn(world_.outside, [this, &service] {
    env_.sleep(env_.one_in(4) ? env_.outage() : env_.up_to(5ms));
    Process& process = world_.start_process(service.settings.name.c_str());
    spawn(process, [this, &service, &process] {
      run(service, process);
      env_.trace("exits");
      world_.kill(process);
      if (phase_ != Phase::exit) launch(service);
    });
  });
}

void Tree::run(Service& service, Process& process) {
  const tm::Settings& settings = service.settings;
  std::optional<Node> node;
  try {
    std::unique_ptr<tm::DecisionLog> log;
    if (const tm::ResourceSettings* host = settings.log_host()) {
      log = std::make_unique<tm::TableLog>(world_.clock, world_.table_log_options(settings, *host));
    } else {
      log = std::make_unique<tm::DirectoryLog>(world_.disk, world_.clock,
                                               world_.directory_log_options(settings));
    }
    node.emplace(world_, invariants_, settings, std::move(log), static_cast<Network*>(this),
                 [this, &process](auto body) { spawn(process, std::move(body)); });
    node->begin_incarnation();
  } catch (const std::runtime_error& error) {
    return env_.trace("cannot start:", error.what());
  }
  service.nodes.push_back(&*node);
  node->start_thread([&] {
    while (env_.step() && transactions_left_ > 0 && !env_.one_in(4)) {
      --transactions_left_;
      transact(service, *node);
    }
  });
  // A process whose log has failed has to end, and any may be stopped.
  node->serve_until(
      [&] {
        return phase_ == Phase::exit || process.saw_disk_fault ||
               (phase_ == Phase::faults && env_.one_in(16));
      },
      [&] { std::erase(service.nodes, &*node); }, has_plans_);
}

// ----- Applications

Tree::Service& Tree::find(const std::string& name) {
  return *std::ranges::find(services_, name, [](const Service& service) { return service.settings.name; });
}

void Tree::transact(Service& service, Node& node) {
  ++transacting_;
  Root& root = roots_.emplace_back();
  tm::Transaction transaction(node.coordinator(), base::Duration(env_.one_in(4) ? 1 + env_.below(60) : 0));
  env_.trace("begins", tm::to_text(transaction.id()), "as root", roots_.size() - 1);
  root.kept = work(service, node, transaction, root, 0);
  const tm::Transaction::Result result = env_.one_in(10) ? transaction.rollback() : transaction.commit();
  env_.trace("hears", tm::to_string(result.outcome), result.reason);
  if (!env_.process().dead) root.answer = result.outcome;
  --transacting_;
}

Tree::Writes Tree::work(Service& service, Node& node, tm::Transaction& transaction, Root& root, int depth) {
  Writes kept;
  for (std::uint64_t steps = env_.below(3) + (depth == 0 ? 1 : 0); steps > 0 && env_.step(); --steps) {
    const std::uint64_t choice = depth == deepest ? 0 : env_.below(5);
    if (has_plans_ && env_.one_in(depth == 0 ? 4 : 2)) kept.merge(submit(node, transaction, root));
    kept.merge(choice < 2 ? write(service, transaction, root)
                          : (choice < 4 ? call(service, node, transaction, root, depth + 1)
                                        : nest(service, node, transaction, root, depth + 1)));
  }
  return kept;
}

Tree::Writes Tree::write(Service& service, tm::Transaction& transaction, Root& root) try {
  const std::size_t chosen = env_.below(service.servers.size());
  tm::Resource& resource = transaction.coordinator().resources.all()[chosen];
  if (std::ranges::count(transaction.connections(), resource.name(), &tm::RmConnection::name) == 0) {
    const auto connection = resource.borrow(tm::Resource::Pool::application);
    transaction.enlist({&connection, 1});
  }
  if (!env_.step() || env_.one_in(8)) return {};
  ServerBranch* const branch =
      service.servers[chosen]->find_associated(transaction.coordinator().xid(transaction.id(), "-"));
  if (branch == nullptr) throw xa::Failure(xa::Code::rm_failed, "the connection was lost");
  branch->writes.push_back(++writes_);
  env_.trace("writes", writes_, "in", *branch);
  root.all.insert(writes_);
  return {writes_};
} catch (const xa::Failure& failure) {
  transaction.set_rollback_only(failure.what());
  return {};
}

Tree::Writes Tree::submit(Node& node, tm::Transaction& transaction, Root& root) try {
  const Design message = PlanDesigner::message();
  const std::size_t number = ++writes_;
  const tm::TransactionId id =
      node.features().plans.submit_with(transaction, message.program, message.parameters(number));
  env_.trace("submits", tm::to_text(id), "as write", number);
  root.all.insert(number);
  if (transaction.superior()) of_subordinates_.insert(number);
  return {number};
} catch (const tm::PlanRefused&) {
  return {};  // no resource can take its marker
}

Tree::Writes Tree::nest(Service& service, Node& node, tm::Transaction& transaction, Root& root, int depth) {
  try {
    transaction.begin_child();
  } catch (const xa::Failure&) {
    return {};
  }
  Writes writes = work(service, node, transaction, root, depth);
  const bool commits = transaction.end_child(env_.one_in(3) ? Decision::abort : Decision::commit).outcome ==
                       Outcome::committed;
  env_.count(commits ? Event::provisional_commit : Event::child_rolled_back);
  return commits ? writes : Writes();
}

Tree::Writes Tree::call(Service& service, Node& node, tm::Transaction& transaction, Root& root, int depth) {
  const std::string peer = service.settings.peers[env_.below(2)].name;
  std::string token;
  try {
    token = Dialogue::begin_call(transaction, node.features().peers, peer,
                                 env_.one_in(2) ? tm::remote::Kind::last_call : tm::remote::Kind::call);
  } catch (const std::runtime_error&) {
    return {};  // it would loop, or the peer has voted
  }
  Service& callee = find(peer);
  const std::optional<Reply> reply = post<Reply>(callee, 80ms, [=, this, &callee, &root](Node& server) {
    return serve(callee, server, token, root, depth);
  })();
  return Dialogue::end_call(transaction, peer, reply ? reply->token : "") ? Writes() : reply->writes;
}

std::optional<Tree::Reply> Tree::serve(Service& service, Node& node, const std::string& token, Root& root,
                                       int depth) {
  tm::remote::IncomingCall incoming;
  try {
    incoming = tm::remote::join(node.features().subordinates, token);
  } catch (const std::runtime_error& error) {
    env_.count(Event::refused_call, error.what());
    return std::nullopt;
  }
  env_.trace("joins as", tm::to_text(incoming.transaction->id()));
  if (incoming.call.call > 1) env_.count(Event::further_call);
  Writes writes = work(service, node, *incoming.transaction, root, depth);
  const auto [text, answer] = tm::remote::reply(node.features().peers, std::move(incoming));
  if (answer.status == ReplyStatus::prepared) env_.count(Event::vote_on_reply);
  if (answer.status == ReplyStatus::read_only) env_.count(Event::read_only_callee);
  return Reply{text, std::move(writes)};
}

// ----- The network

// Each copy of a request reaches any one of the service's processes. The first answer counts.
template <class Answer, class Handle>
std::function<std::optional<Answer>()> Tree::post(Service& service, Time patience, const Handle& handle) {
  const auto answer = std::make_shared<std::optional<Answer>>();
  const auto is_over = std::make_shared<bool>(false);
  const auto deliver = [=, this, &service] {
    if (service.nodes.empty()) return void(*is_over = true);
    Node& node = *service.nodes[env_.below(service.nodes.size())];
    node.start_thread([=, this, &node] {
      std::optional<Answer> given = env_.step() ? handle(node) : std::nullopt;
      if (!env_.step() || env_.strikes(Event::lost_message, "an answer") || std::exchange(*is_over, true))
        return;
      *answer = std::move(given);
    });
  };
  if (env_.step() && !env_.strikes(Event::lost_message, "a request")) {
    env_.at(env_.now() + (env_.strikes(Event::late_message) ? env_.outage() : env_.latency()), deliver);
    if (env_.strikes(Event::repeated_message))
      env_.at(env_.now() + (env_.one_in(2) ? env_.outage() : env_.latency()), deliver);
  }
  return [=, this] {
    if (!env_.process().dead) env_.await([&] { return *is_over; }, patience);
    return env_.step() ? *answer : std::nullopt;
  };
}

tm::remote::Network::Pending Tree::send(const tm::remote::Peer& peer, const std::string& request) {
  const auto wait = post<tm::remote::Response>(find(peer.name), 30ms, [this, request](Node& node) {
    const tm::remote::Response response = tm::remote::respond(node.features().subordinates, request);
    if (response.is_refusal) invariants_.violate("a peer's message is understood", response.text);
    if (response.is_misrouted) env_.count(Event::misrouted_message);
    return std::optional(response);
  });
  return [wait] {
    if (const auto response = wait()) return *response;
    throw std::runtime_error("it did not answer");
  };
}

// ----- The checks at the end of the run

void Tree::check_outcomes() {
  Writes durable;
  for (const Server& server : world_.servers) {
    for (const ServerBranch& branch : server.branches()) {
      if (branch.state == ServerBranch::State::committed)
        durable.insert(branch.writes.begin(), branch.writes.end());
    }
  }
  for (const Deed& message : world_.service->deeds()) {
    if (!durable.insert(message.plan).second) invariants_.violate("a message counts once", message.plan);
    if (of_subordinates_.contains(message.plan)) env_.count(Event::subordinate_plan_ran);
  }
  for (std::size_t number = 0; number < roots_.size(); ++number) {
    const Root& root = roots_[number];
    Writes own;
    std::ranges::set_intersection(root.all, durable, std::inserter(own, own.end()));
    if (!own.empty() && own != root.kept)
      invariants_.violate("a tree keeps all of its accepted work or none, and no other", "root ", number);
    if (root.answer == Outcome::committed && own != root.kept)
      invariants_.violate("an acknowledged commit stays", "root ", number);
    if (root.answer == Outcome::mixed || (root.answer == Outcome::rolled_back && !own.empty()))
      invariants_.violate("the caller is told the truth", "root ", number);
    if (!own.empty()) env_.count(Event::tree_committed, number);
  }
}

}  // namespace flextx::test
