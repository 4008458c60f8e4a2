// Real threads in the coordinator, the log, the timers and the pool, over resources that only count. It is
// for the sanitizers: the simulation has no threads, and the other suites take long to build.
#include <unistd.h>

#include <future>
#include <iostream>
#include <random>

#include "tests/support/random_plan.hpp"
#include "tm/engine/engine.hpp"
#include "tm/plans/plans.hpp"

namespace flextx::test {
namespace {

using namespace std::chrono_literals;

constexpr unsigned threads = 4;
constexpr int rounds = 40;

std::atomic<int> prepared = 0;
std::atomic<int> delivered = 0;

int counted(std::atomic<int>& count) {
  ++count;
  return XA_OK;
}

constexpr auto open_or_close = [](char*, int, long) { return XA_OK; };
constexpr auto agree = [](XID*, int, long) { return XA_OK; };
constexpr xa_switch_t counting_switch{"counting",
                                      TMNOFLAGS,
                                      0,
                                      open_or_close,
                                      open_or_close,
                                      agree,
                                      agree,
                                      agree,
                                      [](XID*, int, long) { return counted(prepared); },
                                      [](XID*, int, long) { return counted(delivered); },
                                      [](XID*, long, int, long) { return 0; },
                                      agree};

void require(bool condition, const std::string& failure) {
  if (!condition) throw std::runtime_error(failure);
}

tm::Settings settings_in(const base::Path& directory) {
  tm::Settings settings{"quick", directory, {{"a", {&counting_switch}}, {"b", {&counting_switch}}}};
  settings.plan_workers = 3;
  settings.code[{"work"}] = [](const tm::CodeCall& call) {
    require(std::hash<std::string>()(call.key) % 6 != 0, "it was meant to fail");
    return Parameters{{"key", call.key}};
  };
  settings.code[{"undo"}] = [](const tm::CodeCall&) { return Parameters(); };
  return settings;
}

void transact(tm::Coordinator& coordinator, int round) {
  tm::Transaction transaction(coordinator, round % 2 == 0 ? 1h : 1ms);
  for (tm::Resource& resource : coordinator.resources.all())
    transaction.enlist(std::array{resource.borrow(tm::Resource::Pool::application)});
  using Return = tm::Transaction::Return;
  const tm::Transaction::Result result =
      transaction.commit(round % 3 == 0 ? Return::when_logged : Return::when_completed);
  require(result.outcome == tm::Outcome::committed || transaction.has_timed_out(), result.reason);
}

// Every fourth is left running, for the end of the manager to cut short and the next one to take over.
void run_plan(tm::Engine& engine, const RandomPlan::Below& below, int round) {
  const auto equip = [](tm::flex::StepDefinition& step, std::size_t) {
    step.run.code = {"work"};
    step.compensate.code = {"undo"};
  };
  const auto program = RandomPlan::make(below, equip, true);
  const auto run = engine.plans().submit(
      {program, {}, round % 8 == 1 ? "key " + std::to_string(below(1000)) : "", {[](const StepReport&) {}}});
  run->start(round % 2 == 0);
  try {
    if (round % 5 == 0) run->amend(tm::set_retry("s0", {1}));
  } catch (const Error&) {  // Ignored: it is too late, or s0 is a group.
  }
  if (round % 4 == 3) return;
  run->wait();
  const PlanReport report = run->report();
  RandomPlan::Names kept;
  for (const StepReport& step : report.steps) {
    if (step.effect == StepEffect::committed) kept.insert(step.name);
  }
  require(report.finished, "a plan is unfinished");
  require(report.repeated ||
              (report.committed() ? RandomPlan::judge(program->definition, kept).empty() : kept.empty()),
          "a plan has kept the wrong steps");
}

void check(const base::Path& directory) {
  for (unsigned life = 0; life < 3; ++life) {
    tm::Engine engine(settings_in(directory), base::no_diagnostics);
    engine.start();
    std::vector<std::future<void>> workers;
    for (unsigned seed = life * threads; workers.size() < threads; ++seed) {
      workers.push_back(std::async(std::launch::async, [&engine, seed] {
        std::mt19937_64 random(seed);
        for (int round = 0; round < rounds; ++round) {
          transact(engine.coordinator(), round);
          run_plan(engine, [&](std::uint64_t bound) { return random() % bound; }, round);
        }
      }));
    }
    for (auto& worker : workers) worker.get();
  }
  require(prepared > 0 && prepared == delivered, "a prepared branch was not committed");
}

}  // namespace
}  // namespace flextx::test

int main() try {
  const auto directory =
      std::filesystem::temp_directory_path() / ("flextx-quick-" + std::to_string(getpid()));
  const std::shared_ptr<void> cleans_up(nullptr, [&](void*) { std::filesystem::remove_all(directory); });
  flextx::test::check(directory);
  std::cout << "The quick check has passed.\n";
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
