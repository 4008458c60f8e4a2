#pragma once

#include <deque>
#include <set>

#include "tests/simulation/node.hpp"
#include "tm/remote/peers.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::test {

// Three services, each with its own servers and log, whose transactions nest and call each other at random. A
// service's processes are restarted when they end. Then the faults stop, and nothing may be left.
class Tree final : private tm::remote::Network {
 public:
  // The work is done when the world's scheduler runs.
  Tree(World& world, Invariants& invariants);

 private:
  enum class Phase { faults, calm, exit };
  using Writes = std::set<std::size_t>;

  struct Service {
    tm::Settings settings;
    std::vector<Server*> servers;
    std::vector<Node*> nodes;  // that listen
  };

  // A top-level transaction, with all that was written for it anywhere.
  struct Root {
    Writes all;
    Writes kept;  // not in a child that rolled back, nor in a call whose reply was not taken
    std::optional<tm::Outcome> answer;
  };

  struct Reply {
    std::string token;
    Writes writes;
  };

  void direct();
  void launch(Service& service);
  void run(Service& service, Process& process);
  void spawn(Process& process, Scheduler::Task body);
  void check_outcomes();

  Service& find(const std::string& name);
  void transact(Service& service, Node& node);
  Writes work(Service& service, Node& node, tm::Transaction& transaction, Root& root, int depth);
  Writes write(Service& service, tm::Transaction& transaction, Root& root);
  Writes submit(Node& node, tm::Transaction& transaction, Root& root);
  Writes nest(Service& service, Node& node, tm::Transaction& transaction, Root& root, int depth);
  Writes call(Service& service, Node& node, tm::Transaction& transaction, Root& root, int depth);
  std::optional<Reply> serve(Service& service, Node& node, const std::string& token, Root& root, int depth);

  template <class Answer, class Handle>
  std::function<std::optional<Answer>()> post(Service& service, Time patience, const Handle& handle);
  Pending send(const tm::remote::Peer& peer, const std::string& request) override;

  World& world_;
  Environment& env_;
  Invariants& invariants_;
  std::deque<Service> services_;
  std::deque<Root> roots_;
  std::size_t writes_ = 0;  // a plan that sends a message is numbered like a write
  Writes of_subordinates_;  // such plans
  const bool has_plans_ = env_.one_in(4);
  Phase phase_ = Phase::faults;
  std::uint64_t transactions_left_;
  int transacting_ = 0;
  int threads_ = 0;
};

}  // namespace flextx::test
