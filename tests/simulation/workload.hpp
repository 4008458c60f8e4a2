#pragma once

#include <memory>
#include <vector>

#include "tests/simulation/auditor.hpp"
#include "tests/simulation/batcher.hpp"
#include "tests/simulation/planner.hpp"
#include "tm/engine/settings.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::test {

// What the programs of a run do. Applications commit transactions while faults strike, and are restarted when
// they end. Then the faults stop, and recovery has to leave everything finished.
class Workload {
 public:
  // The work is done when the world's scheduler runs.
  Workload(World& world, Invariants& invariants);

 private:
  enum class Phase { faults, recovery, exit };
  using Program = std::function<void(Node&)>;
  enum class Submits { nothing, plans, plans_as_lone_writer };
  using Connections = std::vector<std::shared_ptr<tm::RmConnection>>;

  void add_resource();
  void choose_protocols();
  std::unique_ptr<tm::DecisionLog> open_log();
  void add_stranger();
  void reach_out();

  void direct();
  void await_rest();
  void rest_until(Phase phase);
  void kill_in_commit();
  void let_operator_finish();
  void restart_servers(bool all);

  void spawn(Process& process, Scheduler::Task body);
  void launch(const char* name, void (Workload::*program)(Node&), Time delay = {});
  void launch(const char* name, const Program& program, Time delay, bool begins_incarnation);
  void run(Process& process, const Program& program, bool begins_incarnation);
  void follow(const Process& ended);

  void application(Node& node);
  void recovery_tool(Node& node);
  void operator_tool(Node& node);
  void meddling_operator(Node& node);
  void retrying_client(Node& node);

  void application_thread(Node& node);
  void use_plans(Node& node, const Connections& kept, const std::string& key);
  void auditing_thread(Node& node);
  void transact(Node& node, const Connections& kept, const std::string& key,
                Submits submits = Submits::nothing);
  bool take_key(Node& node, const std::string& key, tm::Transaction::Options& options);
  void ask_about(Node& node, const std::string& key);

  void write(tm::Coordinator& coordinator, tm::Transaction& transaction, std::size_t work,
             const Connections& kept, bool is_lone);
  void conclude(tm::Transaction& transaction, std::size_t work);

  World& world_;
  Environment& env_;
  Invariants& invariants_;
  tm::Settings settings_;
  std::vector<Server*> server_of_;  // each resource
  Planner planner_;
  Batcher batcher_;
  Auditor auditor_{world_, invariants_};
  const bool has_batches_;
  const bool has_plans_;
  const bool has_meddler_;
  const bool has_snapshots_ = env_.one_in(3);
  // Only rare runs can show that bug, so all are made to try.
  const bool has_serializable_ = env_.one_in(3) || env_.bug == Bug::skips_helper;
  const bool reaches_out_ = has_plans_ && env_.one_in(3);
  std::vector<std::string> keys_;  // for the transactions, if they have any

  Phase phase_ = Phase::faults;
  std::uint64_t transactions_left_;
  int restarts_left_ = 6;
  int threads_ = 0;
  int resting_ = 0;  // the threads that wait for the next phase
  int survivors_ = 0;
};

}  // namespace flextx::test
