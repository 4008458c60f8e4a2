// What ten times the steps, plans or keys cost a whole process, with either kind of log.
#include "tests/bench/growth.hpp"

#include <cstdio>
#include <flextx/flextx.hpp>

#include "tests/support/administration.hpp"

namespace flextx::bench {
namespace {

using namespace std::chrono_literals;
using test::Bank;
using test::Engine;

using Trial = std::function<Usage(Bank&, int size)>;

void expect(bool is_so, const std::string& what) {
  if (!is_so) throw std::runtime_error("it is not so that " + what);
}

std::int64_t transfers_in(Bank& bank, Engine engine = Engine::postgres) {
  return bank[engine].number("SELECT COUNT(*) FROM transfers");
}

Usage usage_of_child(const std::function<void()>& work) {
  return usage_of(test::Process([&] {
    work();
    return 0;
  }));
}

// ----- Steps

std::string step_name(int number) { return "s" + std::to_string(number); }

std::string step_text(int number, bool succeeds, const std::string& more = "") {
  const std::string id = std::to_string(number);
  return "[[step]]\nname = '" + step_name(number) + "'\nresource = 'postgres'\n" +
         "run = 'INSERT INTO transfers VALUES (" + id + ")'\nexpect_rows = " + (succeeds ? "1" : "2") +
         "\ncompensate = 'DELETE FROM transfers WHERE id = " + id + "'\n" + more + "\n";
}

// "s1 or s2 or s3" as a TOML string, with a line for each name.
std::string names_up_to(int last, const std::string& conjunction) {
  std::string names = "'''" + step_name(1);
  for (int number = 2; number <= last; ++number) names += conjunction + "\n" + step_name(number);
  return names + "'''";
}

Usage usage_to_run(Bank& bank, const std::string& plan, int steps_kept) {
  const std::string file = bank.scratch().write("plan.toml", "name = 'p'\n" + plan);
  const Usage usage = usage_of(test::Process({FLEXTX_CLI, "run", file}), steps_kept > 0 ? 0 : 1);
  expect(transfers_in(bank) == steps_kept && bank.leftovers().empty(), "the plan has ended as it should");
  return usage;
}

Trial chain(bool commits) {
  return [commits](Bank& bank, int steps) {
    std::string plan = step_text(1, true);
    for (int number = 2; number <= steps; ++number)
      plan += step_text(number, commits || number < steps, "after_success = '" + step_name(number - 1) + "'");
    return usage_to_run(bank, plan, commits ? steps : 0);
  };
}

Trial independent_steps(bool commits) {
  return [commits](Bank& bank, int steps) {
    std::string plan;
    for (int number = 1; number < steps; ++number) plan += step_text(number, true);
    plan += step_text(steps, commits, "after_success = " + names_up_to(steps - 1, " and"));
    return usage_to_run(bank, plan, commits ? steps : 0);
  };
}

Usage contingent_steps(Bank& bank, int steps) {
  std::string plan = step_text(1, false);
  for (int number = 2; number <= steps; ++number)
    plan += step_text(number, number == steps, "instead_of = 's1'");
  return usage_to_run(bank, plan, 1);
}

Trial alternatives(const std::string& order) {
  return [order](Bank& bank, int steps) {
    std::string plan = "alternatives = '" + order + "'\naccept = " + names_up_to(steps, " or") + "\n";
    for (int number = 1; number <= steps; ++number) plan += step_text(number, number == steps);
    return usage_to_run(bank, plan, 1);
  };
}

// Each step counts on from the result of the one before.
Usage chain_of_code(Bank& bank, int steps) {
  return usage_of_child([&] {
    StepLibrary library;
    int done = 0;
    library.define({"nothing"}, [](StepContext&) {});
    library.define({"count"}, [&](StepContext& step) {
      const std::int64_t before = done++ == 0 ? 0 : step.value(step_name(done - 1) + ".count").integer();
      return Parameters{{"count", before + 1}};
    });
    PlanBuilder builder("p");
    for (int number = 1; number <= steps; ++number) {
      builder.add(Step(step_name(number))
                      .run(Code{"count"})
                      .compensate(Code{"nothing"})
                      .after_success(number > 1 ? step_name(number - 1) : ""));
    }
    const PlanReport report = Manager(bank.config(), std::move(library)).run(builder.build());
    expect(report.steps.back().results.at("count").integer() == steps, "every step has counted");
  });
}

// ----- Plans

Step noted_transfer(Engine engine) {
  return Step("transfer").resource(to_string(engine)).run("INSERT INTO transfers VALUES (:id)");
}

// It fails until the table exists.
Step gate(std::chrono::milliseconds pause) {
  return Step("gate")
      .resource("postgres")
      .run("SELECT 1 FROM gate")
      .compensate("SELECT 1")
      .retry({1000, pause});
}

// From a process that ends once every gate has failed.
void leave_plans(const Plan& plan, int count) {
  usage_of_child([&] {
    Manager manager;
    std::vector<PlanRun> runs;
    for (int id = 1; id <= count; ++id) runs.push_back(manager.submit(plan, {{"id", id}}));
    for (const PlanRun& run : runs)
      expect(test::eventually([&] { return !run.report().step("gate").error.empty(); }), "a gate has failed");
  });
}

Trial prepared_plans(Engine engine) {
  return [engine](Bank& bank, int plans) {
    leave_plans(PlanBuilder("p").add(noted_transfer(engine)).add(gate(3s).after_success("transfer")).build(),
                plans);
    expect(std::cmp_equal(bank.prepared_count(), plans), "each plan has a prepared step");
    bank[Engine::postgres].query("CREATE TABLE gate (n INT)");
    const Usage usage = usage_of(test::Process({FLEXTX_CLI, "recover"}));
    expect(transfers_in(bank, engine) == plans, "every plan has committed");
    return usage;
  };
}

Usage waiting_plans(Bank& /*bank*/, int plans) {
  leave_plans(PlanBuilder("p").add(gate(1h)).build(), plans);
  return usage_of_child([] { const Manager manager; });
}

// ----- Keys. Each is used, and then found again.

Usage plan_keys(Bank& bank, int keys) {
  return usage_of_child([&] {
    Manager manager(bank.config());
    const Plan plan = PlanBuilder("p").add(noted_transfer(Engine::postgres).compensate("SELECT 1")).build();
    for (const bool is_repeated : {false, true}) {
      for (int id = 1; id <= keys; ++id) {
        const PlanReport report = manager.run(plan, {{"id", id}}, {.key = std::to_string(id)});
        expect(report.committed() && report.repeated == is_repeated, "a key runs its plan once");
      }
    }
  });
}

Usage transaction_keys(Bank& bank, int keys) {
  return usage_of_child([&] {
    Manager manager(bank.config());
    for (int id = 1; id <= keys; ++id) {
      Transaction transaction = manager.begin({.key = std::to_string(id)});
      transaction.execute("postgres", "INSERT INTO transfers VALUES (:id)", {{"id", id}});
      transaction.commit();
    }
    for (int id = 1; id <= keys; ++id)
      expect(manager.has_committed(std::to_string(id)), "a key is found again");
  });
}

struct Dimension {
  std::string name;
  int size;  // the smaller
  Trial trial;
  std::vector<Engine> engines{Engine::postgres};
};

std::vector<Dimension> all_dimensions() {
  return {{"steps in a chain", 1000, chain(true)},
          {"steps in a chain, all compensated", 1000, chain(false)},
          {"steps of code in a chain", 1000, chain_of_code},
          {"independent steps", 1000, independent_steps(true)},
          {"independent steps, all compensated", 1000, independent_steps(false)},
          {"alternatives to one step", 1000, contingent_steps},
          {"alternatives in turn", 1000, alternatives("in_turn")},
          {"alternatives together", 1000, alternatives("together")},
          {"plans adopted, prepared on PostgreSQL", 300, prepared_plans(Engine::postgres)},
          {"plans adopted, prepared on MySQL", 300, prepared_plans(Engine::mysql), test::both_servers},
          {"plans without an owner, waiting", 300, waiting_plans},
          {"keys of plans", 300, plan_keys},
          {"keys of transactions", 1000, transaction_keys}};
}

}  // namespace

Usage usage_of(test::Process&& process, int expected_status) {
  const auto start = std::chrono::steady_clock::now();
  if (const int status = process.wait(); status != expected_status)
    throw std::runtime_error("a process exited with " + std::to_string(status) + ": " + process.errors());
  const auto in_seconds = [](timeval time) {
    return static_cast<double>(time.tv_sec) + (static_cast<double>(time.tv_usec) / 1e6);
  };
  const rusage& usage = process.usage();
  return {std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count(),
          in_seconds(usage.ru_utime) + in_seconds(usage.ru_stime),
          static_cast<double>(usage.ru_maxrss) / 1024};
}

void print_growth_heading() {
  std::printf("%-56s%22s%22s%22s\n%-56s", "", "elapsed seconds", "processor seconds", "peak MB", "");
  for (int column = 0; column < 3; ++column) std::printf("%9s%7s%6s", "n", "10 n", "ratio");
  std::printf("\n");
}

bool judge_growth(const std::string& what, const Usage& few, const Usage& many) {
  constexpr double most_growth = 15;
  std::printf("%-56s", what.c_str());
  for (const auto part : {&Usage::elapsed, &Usage::processor, &Usage::megabytes})
    std::printf("%9.*f%7.*f%6.1f", part == &Usage::megabytes ? 0 : 2, few.*part,
                part == &Usage::megabytes ? 0 : 2, many.*part, many.*part / few.*part);
  const bool is_met =
      many.processor <= most_growth * few.processor && many.megabytes <= most_growth * few.megabytes;
  std::printf("%s\n", is_met ? "" : "  MISSED");
  std::fflush(stdout);
  return is_met;
}

bool measure_growth(const std::vector<std::string>& only) {
  const test::Setting prepared(Engine::postgres, "max_prepared_transactions", "3100",
                               test::Setting::Needs::restart);
  // On MariaDB a prepared step keeps its connection for as long as its first process lives.
  const test::Setting connections(Engine::mysql, "max_connections", "3200");
  bool is_met = true;
  print_growth_heading();
  for (const Dimension& row : all_dimensions()) {
    for (const bool has_table_log : {false, true}) {
      const std::string what =
          std::to_string(row.size) + " " + row.name + (has_table_log ? "; table" : "; directory");
      const auto is_named = [&](const std::string& part) { return what.find(part) != std::string::npos; };
      if (!only.empty() && std::ranges::none_of(only, is_named)) continue;
      const auto usage_at = [&](int size) {
        Bank bank(row.engines, "", {has_table_log ? std::optional(Engine::postgres) : std::nullopt});
        return row.trial(bank, size);
      };
      const Usage few = usage_at(row.size);
      is_met &= judge_growth(what, few, usage_at(10 * row.size));
    }
  }
  return is_met;
}

}  // namespace flextx::bench
