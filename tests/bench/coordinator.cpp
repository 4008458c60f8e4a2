#include <flextx/flextx.h>
#include <sys/resource.h>
#include <unistd.h>

#include <thread>

#include "tests/bench/contenders.hpp"
#include "tests/bench/throughput.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::bench {
namespace {

using namespace std::chrono_literals;
using test::Engine;

struct Cost {
  double rate;
  double user;  // microseconds for each transaction
  double system;
};

Cost cost_with_log_in(const std::filesystem::path& directory, int clients) {
  const test::Scratch scratch;
  std::string config = "name = 'idle'\n[log]\ndirectory = '" + directory.string() + "'\n";
  for (const char* name : {"a", "b"})
    config.append("[resources.")
        .append(name)
        .append("]\nlibrary = '" FLEXTX_IDLE_SWITCH "'\nswitch = 'idle_switch'\n");
  const test::Variable chosen("FLEXTX_CONFIG", scratch.write("flextx.toml", config));
  const auto team = threads(clients, [](int) -> Transfer {
    require_ok(tx_open());
    return [] {
      require_ok(tx_begin());
      require_ok(tx_commit());
    };
  });
  team->play(clients, 1s);
  rusage before{};
  rusage after{};
  getrusage(RUSAGE_SELF, &before);
  const Round round = team->play(clients, 5s);
  getrusage(RUSAGE_SELF, &after);
  const auto each = [&](timeval from, timeval to) {
    return static_cast<double>(((to.tv_sec - from.tv_sec) * 1'000'000) + to.tv_usec - from.tv_usec) /
           static_cast<double>(round.latencies.size());
  };
  return {round.rate, each(before.ru_utime, after.ru_utime), each(before.ru_stime, after.ru_stime)};
}

// In milliseconds. The participants are databases on PostgreSQL and MariaDB in turn.
double time_to_commit(const std::string& log, const std::string& protocol, std::size_t participants) {
  const test::Scratch scratch;
  const test::Proxy to_postgres(Engine::postgres, 2ms);
  const test::Proxy to_mysql(Engine::mysql, 2ms);
  std::deque<test::Database> databases;
  std::string config = "name = '" + test::unique_name() + "'\n[log]\n" + log + "\n";
  for (std::size_t i = 0; i < participants; ++i) {
    const test::Database& database = databases.emplace_back(i % 2 == 0 ? Engine::postgres : Engine::mysql);
    database.query("CREATE TABLE t (id INT PRIMARY KEY)");
    config += test::Bank::resource("r" + std::to_string(i),
                                   database.url_at((i % 2 == 0 ? to_postgres : to_mysql).port()));
    config += "protocol = '" + protocol + "'\n";
  }
  Manager manager(scratch.write("flextx.toml", config));
  std::vector<double> times;
  for (int id = 0; id < 60; ++id) {
    Transaction transaction = manager.begin();
    for (std::size_t i = 0; i < participants; ++i)
      transaction.execute("r" + std::to_string(i), "INSERT INTO t VALUES (:id)", {{"id", id}});
    const auto start = std::chrono::steady_clock::now();
    transaction.commit();
    times.push_back(
        std::chrono::duration<double, std::milli>(std::chrono::steady_clock::now() - start).count());
  }
  return quantile(times, 0.5);
}

}  // namespace

bool measure_coordinator() {
  const std::filesystem::path memory = "/dev/shm/" + test::unique_name();
  const std::shared_ptr<void> removes(nullptr, [&](void*) { std::filesystem::remove_all(memory); });
  const test::Scratch disk;
  const auto measure = [](const char* name, const std::filesystem::path& directory, int clients) {
    const Cost cost = cost_with_log_in(directory, clients);
    std::printf("%-32s %12.0f %8.2f %10.2f\n", name, cost.rate, cost.user, cost.system);
    return cost;
  };
  std::printf("%-32s %12s %8s %10s\n", "two resources that do nothing", "decisions/s", "user us",
              "system us");
  const Cost alone = measure("1 thread, log in memory", memory, 1);
  measure("1 thread, log on disk", disk.path(), 1);
  const Cost many = measure("64 threads, log on disk", disk.path(), 64);
  const double own = alone.user + alone.system;
  const bool is_cheap = judge("microseconds of CPU, without the disk's", own, "under 5", own < 5);
  return judge("thousands of durable decisions a second", many.rate / 1000, 50) && is_cheap;
}

bool measure_latency() {
  constexpr std::array<std::array<const char*, 3>, 3> ways{
      {{"directory log", "directory = 'log'", "two-phase"},
       {"table log", "resource = 'r0'", "two-phase"},
       {"logical log", "directory = 'log'", "logical-log"}}};
  bool is_flat = true;
  std::printf("%-36s %6d %6d %6d %6d\n", "ms to commit, by participants", 2, 4, 6, 8);
  for (const auto& [name, log, protocol] : ways) {
    std::vector<double> times;
    for (std::size_t participants = 2; participants <= 8; participants += 2)
      times.push_back(time_to_commit(log, protocol, participants));
    std::printf("%-36s %6.2f %6.2f %6.2f %6.2f\n", name, times[0], times[1], times[2], times[3]);
    is_flat &= judge("8 participants to 2", times[3] / times[0], "under 1.5, where one after another is 4",
                     times[3] < 1.5 * times[0]);
  }
  return is_flat;
}

}  // namespace flextx::bench
