#pragma once

#include "tests/simulation/node.hpp"
#include "tests/simulation/plan_invariants.hpp"
#include "tests/simulation/signaller.hpp"

namespace flextx::test {

// The plans of a run: it invents them, submits them, meddles with them, signals them, and submits those with
// a key again.
class Planner {
 public:
  // Starts a process that does nothing else.
  using Launch = std::function<void(const char* name, std::function<void(Node&)> program, Time delay)>;

  Planner(World& world, Invariants& invariants, const tm::Settings& settings);

  // From now on, plans have requests, signals and for_each too.
  void reach_out(Launch launch) { launch_ = std::move(launch); }

  // On one of the node's threads. Does nothing if no plan can run.
  void run_one(Node& node);
  // Like `flextx run --detach`. The node takes no plans afterwards.
  void detach_one(Node& node);
  // One or two plans, some of them from a child. `work` is the transaction's number.
  void submit_with(Node& node, tm::Transaction& transaction, std::size_t work);

  // Without faults.
  void finish_plans(Node& node);
  // Once all plans have ended: reads their summaries, and has the signals cleared away that nobody took.
  void review(Node& node);
  void check_outcomes();

 private:
  std::optional<std::size_t> invent();
  std::size_t invent_unattended();
  tm::Execution::Hooks hooks_for(std::size_t plan);
  std::vector<Signaller::Target> note_id(std::size_t plan, const tm::TransactionId& id);
  void start_senders(Node* node, const std::vector<Signaller::Target>& targets);
  void submit_one_with(Node& node, tm::Transaction& transaction, std::size_t work);
  void hear(std::size_t plan, const PlanReport& report);

  Environment& env_;
  const tm::Settings& settings_;
  PlanInvariants invariants_;
  Signaller signaller_;
  Launch launch_;
  std::vector<std::size_t> with_keys_;
  std::vector<tm::TransactionId> of_transactions_;
};

}  // namespace flextx::test
