#include "base/bytes.hpp"
#include "rm_adapters/mysql/detached.hpp"
#include "tests/bench/growth.hpp"
#include "tests/support/administration.hpp"
#include "tm/engine/engine.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::bench {
namespace {

using test::Bank;
using test::Client;
using test::Engine;

std::string note_sql(std::uint64_t id) { return "INSERT INTO transfers VALUES (" + std::to_string(id) + ")"; }

// Returns the prepare token.
std::string prepare_through(tm::RmConnection& connection, const xa::Xid& xid, std::uint64_t id,
                            bool then_commit) {
  for (const xa::Call call : {xa::Call::start, xa::Call::end, xa::Call::prepare, xa::Call::commit}) {
    if (call == xa::Call::commit && !then_commit) break;
    connection.submit(call, xid);
    if (connection.complete() != xa::Code::ok) throw std::runtime_error(connection.error());
    if (call == xa::Call::start) connection.database().execute(note_sql(id), {});
  }
  return connection.capabilities().takeover->prepare_token();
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

// All are prepared on one server. Every other one is decided, and committed on the other server already.
void leave_unfinished(Bank& bank, const tm::Settings& settings, Engine behind, std::uint64_t count) {
  rm::mysql::Connection server(bank[Engine::mysql].url(), {});
  server.open();
  tm::Engine engine(settings, base::no_diagnostics);
  tm::Coordinator& run = engine.coordinator();
  run.log.begin_incarnation();
  const auto postgres = run.find("postgres")->new_connection();
  const auto ahead = behind == Engine::mysql ? postgres : run.find("mysql")->new_connection();
  for (std::uint64_t id = 1; id <= count; ++id) {
    const auto xid = [&](const std::string& resource) {
      return run.xid({run.log.incarnation(), id}, resource);
    };
    const std::string prepare_token = behind == Engine::mysql
                                          ? abandon_on_mysql(bank[behind], server.id(), xid("mysql"), id)
                                          : prepare_through(*postgres, xid("postgres"), id, false);
    if (id % 2 == 1) continue;
    run.log.force(run.log.incarnation(),
                  {id,
                   {{ahead->name(), prepare_through(*ahead, xid(ahead->name()), id, true)},
                    {to_string(behind), prepare_token}}});
  }
}

Usage usage_to_recover(Engine behind, std::uint64_t count) {
  Bank bank({Engine::postgres, Engine::mysql}, "[timeouts]\ndelivery = \"10m\"\n");
  // In a child, since a program's peak of memory starts at that of its parent.
  usage_of(test::Process([&] {
    leave_unfinished(bank, api::load_config(bank.config()), behind, count);
    return 0;
  }));
  const Usage usage = usage_of(test::Process({FLEXTX_CLI, "recover"}));

  const std::string kept = "SELECT COUNT(*), SUM(id), SUM(id % 2) FROM transfers";
  const test::Rows decided{{std::to_string(count / 2), std::to_string(count / 2 * ((count / 2) + 1)), "0"}};
  if (bank.prepared_count() + bank.run_files() > 0 || bank[Engine::mysql].query(kept) != decided ||
      bank[Engine::postgres].query(kept) != decided) {
    throw std::runtime_error("recovery left the databases unfinished or in disagreement");
  }
  return usage;
}

}  // namespace

bool measure_recovery() {
  constexpr double most_growth_of_elapsed_time = 20;  // which is mostly the server's
  const test::Setting room(Engine::postgres, "max_prepared_transactions", "10100",
                           test::Setting::Needs::restart);
  bool is_met = true;
  print_growth_heading();
  for (const Engine behind : {Engine::postgres, Engine::mysql}) {
    const Usage few = usage_to_recover(behind, 1'000);
    const Usage many = usage_to_recover(behind, 10'000);
    is_met &= judge_growth("1000 transactions prepared on " + to_string(behind), few, many);
    is_met &= many.elapsed < most_growth_of_elapsed_time * few.elapsed;
  }
  return is_met;
}

}  // namespace flextx::bench
