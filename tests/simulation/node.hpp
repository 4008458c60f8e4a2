#pragma once

#include <algorithm>
#include <map>
#include <memory>

#include "tests/simulation/invariants.hpp"
#include "tm/engine/features.hpp"

namespace flextx::test {

// The real coordinator, log and recovery in a simulated process. It stands in for tm::Engine, which adds only
// threads to them.
class Node final : private tm::Background {
 public:
  using Spawn = std::function<void(Task)>;

  Node(World& world, Invariants& invariants, const tm::Settings& settings,
       std::unique_ptr<tm::DecisionLog> log, tm::remote::Network* network, Spawn spawn)
      : world_(world),
        env_(world.env),
        invariants_(invariants),
        process_(env_.process()),
        spawn_(std::move(spawn)),
        log_(std::move(log)),
        coordinator_(settings.for_coordinator(), *log_, world.clock, *this,
                     [this](const base::Diagnostic& told) { env_.trace("reports", told.message); }),
        features_(coordinator_, settings, network, {{WebService::name, world.service}}) {}

  ~Node() override {
    features_.plans.stop();
    coordinator_.helpers.stop();
    features_.subordinates.stop();
    coordinator_.replayer.erase_spent();
  }

  void begin_incarnation() {
    if (!has_begun_) log_->begin_incarnation();
    has_begun_ = true;
  }

  std::shared_ptr<tm::Execution> submit(tm::Plans::Submission plan) {
    return plans_.emplace_back(features_.plans.submit(std::move(plan)));
  }

  void adopt_plans() {
    tm::RecoveryReport report;
    for (const auto& plan : features_.plans.adopt(report)) {
      env_.count(Event::plan_adopted, tm::to_text(plan->id()));
      plans_.push_back(plan);
    }
    for (const auto& item : report.left) env_.trace("leaves", item.message);
  }

  // Without faults. A commit that only a server's restart can prove is left.
  void finish_plans() {
    adopt_plans();
    for (const auto& plan : plans_) {
      // Time enough for another try at such a commit.
      env_.await([&] { return plan->has_ended(); }, 11s);
      const auto is_done = [&] {
        return plan->has_ended() || (plan->wait(base::Instant()) && plan->report().finished);
      };
      while (!plan->is_dropped() && !is_done()) env_.sleep(longest_fault);
    }
  }

  tm::Coordinator& coordinator() { return coordinator_; }
  tm::Features& features() { return features_; }

  void start_thread(Task body) {
    ++threads_;
    spawn_([this, body = std::move(body)] {
      const std::shared_ptr<void> counted(nullptr, [this](void*) { --threads_; });
      body();
    });
  }

  // Recovers now and then, until the node's threads have ended.
  void recover_in_background() {
    for (Time interval = env_.up_to(20ms); threads_ > 0; interval *= 2) {
      env_.await([this] { return threads_ == 0 || woken_; }, interval);
      if (std::exchange(woken_, false)) interval = env_.up_to(20ms);
      if (process_.dead) continue;
      tick();
      if (threads_ > 0 || env_.one_in(4)) recover(tm::recovery_pass);
      if (threads_ > 0) adopt_plans();
    }
  }

  // Recovers and tends its subordinates all the time. Then it stops taking requests, and lets its threads
  // end.
  void serve_until(const std::function<bool()>& is_over, const std::function<void()>& stop_listening,
                   bool adopts) {
    do {
      tick();
      recover(tm::recovery_pass);
      if (adopts) adopt_plans();
      env_.await([this] { return woken_ || process_.dead; }, env_.up_to(longest_fault));
      woken_ = false;
    } while (!process_.dead && !is_over());
    stop_listening();
    env_.await([this] { return threads_ == 0; });
  }

  // Without faults, a few passes must be enough: one each to fence, to deliver and to prove.
  void recover_fully() {
    constexpr int most_passes = 5;
    // A run that has lost its lock is given time, counted from when that is first seen.
    if (!log_->host().empty()) {
      tick();
      log_->dead_incarnations();
      env_.sleep(longest_fault);
      tick();
    }
    for (int pass = 0; pass < most_passes; ++pass) {
      const tm::RecoveryReport report = recover(tm::recovery_pass);
      if (!report.made_progress && !report.has(tm::RecoveryReport::Kind::undelivered)) return;
      env_.sleep(longest_fault);
    }
  }

  tm::RecoveryReport recover(tm::RecoveryReport (*how)(tm::Coordinator&, tm::RecoverySource&,
                                                       tm::CopiedLog)) {
    for (const Process& other : world_.processes) {
      if (other.dead || process_.dead) continue;
      if (other.recovering) env_.count(Event::two_recoverers, "with", other.name);
      if (other.paused_until > env_.now()) env_.count(Event::recovery_beside_pause, other.name);
    }
    env_.trace("recovers");
    process_.recovering = true;
    tm::RecoveryReport report = how(coordinator_, features_, tm::CopiedLog::distrust);
    process_.recovering = false;
    if (!process_.dead) count(report);
    return report;
  }

 private:
  // What the engine's threads do twice a second.
  void tick() {
    const tm::Uuid run = log_->incarnation();
    log_->keep_alive();
    if (log_->incarnation() != run) env_.count(Event::run_replaced);
    coordinator_.replayer.erase_spent();
    features_.subordinates.tend();
    if (features_.plans.give_up_lost()) env_.count(Event::plan_lost);
  }

  void count(const tm::RecoveryReport& report) {
    using Kind = tm::RecoveryReport::Kind;
    invariants_.recovered(report);
    if (report.committed > 0) env_.count(Event::recovery_committed, report.committed);
    if (report.rolled_back > 0) env_.count(Event::recovery_rolled_back, report.rolled_back);
    if (report.has(Kind::unconfirmed)) env_.count(Event::unconfirmed_commit);
    if (report.has(Kind::promised)) env_.count(Event::waiting_promise);
    if (report.has(Kind::unreachable)) env_.count(Event::failed_scan);
    for (const auto& item : report.left) env_.trace("leaves", item.message);
  }

  Timer set_timer(base::Instant when, Task task) override {
    const Timer timer{when, ++last_timer_};
    timers_->emplace(timer, std::move(task));
    env_.at(std::chrono::ceil<Time>(when.time_since_epoch()), [timers = timers_, timer] {
      if (const auto due = timers->extract(timer)) due.mapped()();
    });
    return timer;
  }

  void cancel_timer(const Timer& timer) override { timers_->erase(timer); }
  void run_later(Task task) override { start_thread(std::move(task)); }
  void run_batch(Task task) override { start_thread(std::move(task)); }
  void watch_for_deadlocks() override {}
  void wake_recovery() override { woken_ = true; }

  // These threads do not keep the program from closing.
  void run_step(Task task, Urgency /*urgency*/) override {
    if (!takes_steps_) return;
    ++steps_;
    spawn_([this, task = std::move(task)]() mutable {
      if (env_.step() || takes_steps_) task();
      task = nullptr;
      --steps_;
    });
  }

  void finish_steps() override {
    takes_steps_ = false;
    env_.await([this] { return steps_ == 0; });
  }

  bool deliver_later(Task task) override {
    if (env_.one_in(8)) return false;
    env_.count(Event::early_return);
    start_thread(std::move(task));
    return true;
  }

  World& world_;
  Environment& env_;
  Invariants& invariants_;
  Process& process_;
  const Spawn spawn_;
  int threads_ = 0;
  bool woken_ = false;
  std::uint64_t last_timer_ = 0;
  const std::shared_ptr<std::map<Timer, Task>> timers_ = std::make_shared<std::map<Timer, Task>>();
  int steps_ = 0;
  bool takes_steps_ = true;
  bool has_begun_ = false;
  std::vector<std::shared_ptr<tm::Execution>> plans_;
  const std::unique_ptr<tm::DecisionLog> log_;
  tm::Coordinator coordinator_;
  tm::Features features_;
};

}  // namespace flextx::test
