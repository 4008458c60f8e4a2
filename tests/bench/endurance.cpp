#include <flextx/flextx.h>
#include <unistd.h>

#include <atomic>
#include <barrier>
#include <cstdio>
#include <fstream>
#include <future>

#include "tests/bench/growth.hpp"
#include "tests/support/bank.hpp"

namespace flextx::bench {
namespace {

using test::Bank;
using test::Client;
using test::Engine;
namespace fs = std::filesystem;

constexpr int clients = 8;
constexpr int stages = 10;

struct Footprint {
  std::uintmax_t memory = 0;  // resident, in KiB
  std::ptrdiff_t descriptors = 0;
  std::uintmax_t log = 0;  // in KiB
};

Footprint measure(const Bank& bank) {
  Footprint now;
  std::ifstream("/proc/self/statm") >> now.memory >> now.memory;
  now.memory *= static_cast<std::uintmax_t>(getpagesize()) / 1024;
  now.descriptors = std::distance(fs::directory_iterator("/proc/self/fd"), {});
  for (const fs::directory_entry& file : fs::directory_iterator(bank.log_directory()))
    now.log += file.file_size() / 1024;
  return now;
}

// SQLite has one writer at a time, so only one client writes to it.
void transfer(int account) {
  if (tx_begin() != TX_OK) throw std::runtime_error(flextx_last_error());
  Client::enlisted(Engine::postgres).query(Bank::deposit_sql(-1, account));
  Client::enlisted(Engine::mysql).query(Bank::deposit_sql(1, account));
  if (account == 1) Client::enlisted(Engine::sqlite).query(Bank::deposit_sql(1, account));
  if (tx_commit() != TX_OK) throw std::runtime_error(flextx_last_error());
}

}  // namespace

bool measure_endurance(std::int64_t commits) {
  const Bank bank(test::all_engines, "[timeouts]\ntransaction = \"10m\"\n");
  std::atomic<std::int64_t> left = commits / stages;
  std::vector<Footprint> footprints;
  std::printf("%9s %12s %12s %9s\n", "commits", "memory, KiB", "descriptors", "log, KiB");
  std::barrier stage_done(clients, [&]() noexcept {
    const Footprint& now = footprints.emplace_back(measure(bank));
    std::printf("%9td %12ju %12td %9ju\n", std::ssize(footprints) * (commits / stages), now.memory,
                now.descriptors, now.log);
    std::fflush(stdout);
    left = commits / stages;
  });

  const auto client = [&](int account) {
    try {
      if (tx_open() != TX_OK) throw std::runtime_error(flextx_last_error());
      for (int stage = 0; stage < stages; ++stage, stage_done.arrive_and_wait()) {
        while (left-- > 0) transfer(account);
      }
    } catch (...) {
      stage_done.arrive_and_drop();
      throw;
    }
  };
  std::vector<std::future<void>> running;
  for (int account = 1; account <= clients; ++account)
    running.push_back(std::async(std::launch::async, client, account));
  for (auto& one : running) one.get();

  // Background recovery opens a connection to each resource for a moment, so a sample may catch those.
  const Footprint& first = footprints.front();
  const Footprint& last = footprints.back();
  const bool flat = last.memory <= first.memory + 1024 && last.descriptors <= first.descriptors + 8 &&
                    last.log <= first.log;
  std::puts(flat ? "All three stay flat." : "Something GROWS.");
  return flat;
}

}  // namespace flextx::bench
