#include "tests/bench/plans.hpp"

#include <algorithm>
#include <cstdio>
#include <ctime>
#include <flextx/flextx.hpp>
#include <future>

#include "tests/bench/contenders.hpp"
#include "tm/flex/scheduler.hpp"

namespace flextx::bench {
namespace {

namespace flex = tm::flex;
using namespace std::chrono_literals;
using test::Bank;
using test::Engine;

Step payment(const char* resource, int amount) {
  const auto sql = [](int by) {
    return "UPDATE accounts SET balance = balance + " + std::to_string(by) + " WHERE id = :account";
  };
  return Step(resource).resource(resource).run(sql(amount), 1).compensate(sql(-amount));
}

void commit(Manager& manager, const Plan& plan, int account) {
  const PlanReport report = manager.run(plan, {{"account", account}});
  if (!report.committed()) throw std::runtime_error(report.reason);
}

std::unique_ptr<Team> saga(Manager& manager, int clients, const std::string& order) {
  const Plan plan =
      PlanBuilder("saga").add(payment("postgres", -1)).add(payment("mysql", 1).after_success(order)).build();
  return threads(clients,
                 [&](int account) { return [&manager, plan, account] { commit(manager, plan, account); }; });
}

// ----- Scheduling

enum class Shape { chain, failing_chain, fan, alternatives };

flex::Definition shaped(Shape shape, int steps) {
  flex::Definition plan{"p"};
  for (int i = 0; i < steps; ++i) {
    const std::string name = "s" + std::to_string(i);
    const bool follows = i > 0 && (shape == Shape::chain || shape == Shape::failing_chain);
    plan.steps.push_back({.name = name,
                          .resource = "db",
                          .run = {{{"do"}}},
                          .compensate = {{{"undo"}}},
                          .after_success = follows ? plan.steps.back().name : ""});
    if (shape == Shape::alternatives)
      plan.accept += i % 2 == 0 ? (i > 0 ? " and (" : "(") + name : " or " + name + ")";
  }
  return plan;
}

// Answers each request at once, and only the last step of a failing chain with a failure.
void schedule(const std::shared_ptr<const flex::Program>& program, Shape shape) {
  flex::Scheduler scheduler(program, {}, {});
  std::vector<flex::Action> actions = scheduler.advance().actions;
  for (std::size_t next = 0; next < actions.size(); ++next) {
    const auto [task, step] = actions[next];
    const bool fails =
        task == flex::Task::discard || (shape == Shape::failing_chain && step + 1 == program->root());
    if (task == flex::Task::cancel) continue;
    if (fails) scheduler.on_failure(step, "no");
    if (!fails && task == flex::Task::work) scheduler.on_worked(step, {});
    if (task == flex::Task::conclude) scheduler.on_success(step, std::nullopt);
    if (task == flex::Task::compensate) scheduler.on_finished(step);
    std::ranges::copy(scheduler.advance().actions, std::back_inserter(actions));
  }
  if (!scheduler.is_over()) throw std::logic_error("the plan has not come to an end");
}

// The least of many, in microseconds, with the checking and lowering of the plan.
double time_to_schedule(Shape shape, int steps) {
  const flex::Definition definition = shaped(shape, steps);
  std::chrono::duration<double, std::micro> least = 1h;
  for (int run = 0; run < 100; ++run) {
    const auto start = std::chrono::steady_clock::now();
    schedule(std::make_shared<const flex::Program>(definition), shape);
    least = std::min<decltype(least)>(least, std::chrono::steady_clock::now() - start);
  }
  return least.count();
}

bool measure_scheduling() {
  bool is_linear = true;
  std::printf("%-34s %10s %12s %6s\n", "microseconds to schedule", "100 steps", "1,000 steps", "ratio");
  for (const auto& [shape, name] : {std::pair(Shape::chain, "a chain"),
                                    {Shape::failing_chain, "a chain that is all compensated"},
                                    {Shape::fan, "independent steps"},
                                    {Shape::alternatives, "pairs of alternatives"}}) {
    const double few = time_to_schedule(shape, 100);
    const double many = time_to_schedule(shape, 1000);
    std::printf("%-34s %10.0f %12.0f %6.1f\n", name, few, many, many / few);
    is_linear &= many / few < 15;
  }
  return is_linear;
}

// ----- Waiting

std::ptrdiff_t thread_count() {
  return std::ranges::distance(std::filesystem::directory_iterator("/proc/self/task"));
}

bool measure_waiting() {
  const Bank bank({Engine::postgres});
  Manager manager;
  const Plan plan = PlanBuilder("p").add(payment("postgres", 1).retry({1, 1h})).build();
  std::vector<PlanRun> runs;
  const auto threads_with = [&](std::size_t count) {
    while (runs.size() < count) runs.push_back(manager.submit(plan, {{"account", 0}}));
    test::eventually([&] {
      return std::ranges::none_of(runs,
                                  [](const PlanRun& run) { return run.report().steps[0].error.empty(); });
    });
    std::this_thread::sleep_for(3s);  // for the pool's idle threads to end
    std::printf("\n%5zu plans wait for a retry, and the process has %td threads.", count, thread_count());
    return thread_count();
  };
  const std::ptrdiff_t with_one = threads_with(1);
  return threads_with(5000) <= with_one;
}

// ----- Contention

double rate_on_one_row(Manager& manager, const Step& hot) {
  constexpr int clients = 8;
  constexpr int plans_each = 25;
  const Step slow = Step("slow").resource("mysql").run(
      "UPDATE accounts SET balance = balance + 1 + SLEEP(0.02) WHERE id = :account");
  const Plan plan = PlanBuilder("p").add(hot).add(Step(slow).after_success("hot")).build();
  const auto start = std::chrono::steady_clock::now();
  std::vector<std::future<void>> threads(clients);
  for (int account = 0; auto& thread : threads) {
    thread = std::async(std::launch::async, [&, own = ++account] {
      for (int i = 0; i < plans_each; ++i) commit(manager, plan, own);
    });
  }
  for (auto& thread : threads) thread.get();
  return clients * plans_each /
         std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

bool measure_contention() {
  const Bank bank({Engine::postgres, Engine::mysql});
  Manager manager;
  const Step hot = Step("hot").resource("postgres").run(Bank::deposit_sql(-1));
  const double held = rate_on_one_row(manager, hot);
  const double early = rate_on_one_row(manager, Step(hot).compensate(Bank::deposit_sql(1)));
  std::printf(
      "\n\n8 clients update one row and then take a step of 20 ms: %.0f commits/s if the row waits "
      "prepared,\n"
      "and %.0f if it commits early, which is %.1f times as many.\n",
      held, early, early / held);
  return early > 2 * held;
}

}  // namespace

bool measure_saga(const Effort& effort) {
  constexpr int clients = 16;
  Bank bank({Engine::postgres, Engine::mysql});
  Manager with_directory;
  Manager with_table(bank.write_config("table", {Engine::postgres}));
  const std::vector<Contender> all{
      {"log directory, steps together", saga(with_directory, clients, "")},
      {"log directory, steps in turn", saga(with_directory, clients, "postgres")},
      {"table log, steps together", saga(with_table, clients, "")},
      {"table log, steps in turn", saga(with_table, clients, "postgres")},
      {"two plain commits, not atomic", ByHand(bank, clients).not_atomic()}};
  const Race result = race(all, clients, effort);
  result.print(all.back().name);
  check_balances(bank, result.transfers);
  bool is_met = true;
  for (const Score& score : std::span(result.scores).first(all.size() - 1))
    is_met &= judge(score.name, score.ratio_to(result.scores.back()), 0.50);
  return is_met;
}

bool measure_plans() {
  const std::array results{measure_scheduling(), measure_waiting(), measure_contention()};
  return std::ranges::count(results, false) == 0;
}

}  // namespace flextx::bench
