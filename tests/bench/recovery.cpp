#include <cstdio>

#include "base/bytes.hpp"
#include "rm_adapters/mysql/detached.hpp"
#include "tests/bench/growth.hpp"
#include "tests/support/bank.hpp"
#include "tm/runtime/engine.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::bench {
namespace {

using test::Bank;
using test::Client;
using test::Engine;

void ignore(tm::Severity /*severity*/, const std::string& /*message*/) {}

std::string note_sql(std::uint64_t id) { return "INSERT INTO transfers VALUES (" + std::to_string(id) + ")"; }

// Returns the receipt.
std::string commit_on_postgres(tm::Link& link, const xa::Xid& xid, std::uint64_t id) {
  for (const xa::Call call : {xa::Call::start, xa::Call::end, xa::Call::prepare, xa::Call::commit}) {
    link.submit(call, xid);
    if (link.complete() != xa::Code::ok) throw std::runtime_error(link.error());
    if (call == xa::Call::start) link.extension()->execute(note_sql(id), {});
  }
  return link.extension()->receipt();
}

// Each needs a connection of its own. The adapter's would scan the growing backlog every time it connected.
std::string abandon_on_mysql(const test::Database& database, const rm::mysql::ConnectionId& server,
                             const xa::Xid& xid, std::uint64_t id) {
  const Client client = database.connect();
  const std::string name = rm::mysql::to_sql(xid);
  for (const std::string& sql : {"XA START " + name, note_sql(id), "XA END " + name, "XA PREPARE " + name})
    client.query(sql);
  return base::Encoder()
      .u64(server.server_start)
      .u64(mysql_thread_id(static_cast<MYSQL*>(client.handle())))
      .u64(server.server)
      .take();
}

// All are prepared on MariaDB. Every other one is decided, and committed on PostgreSQL already.
void leave_unfinished(Bank& bank, const tm::Settings& settings, std::uint64_t count) {
  rm::mysql::Connection server(bank[Engine::mysql].url(), {});
  server.open();
  tm::Engine engine(settings, ignore);
  tm::Coordinator& run = engine.coordinator();
  run.log.begin_run();
  const auto postgres = run.find("postgres")->new_link();
  for (std::uint64_t id = 1; id <= count; ++id) {
    const auto xid = [&](const char* resource) { return run.xid({run.log.run(), id}, resource); };
    const std::string receipt = abandon_on_mysql(bank[Engine::mysql], server.id(), xid("mysql"), id);
    if (id % 2 == 0)
      run.log.force(
          {id, {{"postgres", commit_on_postgres(*postgres, xid("postgres"), id)}, {"mysql", receipt}}});
  }
}

double seconds_to_recover(std::uint64_t count) {
  Bank bank({Engine::postgres, Engine::mysql}, "[timeouts]\ndelivery = \"10m\"\n");
  const tm::Settings settings = api::load_config(bank.config());
  leave_unfinished(bank, settings, count);

  const auto start = std::chrono::steady_clock::now();
  tm::Engine engine(settings, ignore);
  const tm::RecoveryReport report = tm::recover(engine.coordinator());
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;

  const std::string kept = "SELECT id FROM transfers ORDER BY id";
  if (report.committed + report.rolled_back != count || bank.prepared_count() + bank.run_files() > 0 ||
      bank[Engine::mysql].query(kept) != bank[Engine::postgres].query(kept)) {
    throw std::runtime_error("recovery left the databases unfinished or in disagreement");
  }
  std::printf("recovery of %5zu unfinished transactions: %6.2f s\n", static_cast<std::size_t>(count),
              elapsed.count());
  return elapsed.count();
}

}  // namespace

bool measure_recovery() {
  const double few = seconds_to_recover(1'000);
  const double ratio = seconds_to_recover(10'000) / few;
  std::printf("Ten times the work takes %.1f times as long.\n", ratio);
  return ratio < 20;
}

}  // namespace flextx::bench
