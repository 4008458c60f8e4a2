#include <flextx/flextx.h>

#include <flextx/plan.hpp>

#include "base/text.hpp"
#include "tests/integration/isolation/helpers.hpp"
#include "tests/integration/services/services.hpp"
#include "tm/log/directory_log.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

std::function<void(Manager&)> deposit_in(const Bank& bank) {
  return [&bank](Manager& manager) {
    manager.transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
  };
}

std::string obstacle_for(Manager& manager) {
  const auto& error =
      thrown_by<StatementError>([&] { manager.begin({.timeout = 300ms, .isolation = Isolation::snapshot}); });
  CHECK(error.is_retryable());
  return error.what();
}

TEST_CASE("every audit under traffic is exact, and has all that was acknowledged before it") {
  std::vector<Protocols> layouts = every_log;
  layouts.push_back({{}, both_servers});
  const Protocols protocols = GENERATE_COPY(from_range(layouts));
  CAPTURE(protocols);
  const Bank bank(all_engines, "", protocols);
  Manager writers;
  Manager auditor;
  Traffic traffic(bank, writers);
  for (int audit = 0; audit < 20; ++audit) {
    const int acknowledged = traffic.commits();
    Transaction tx = auditor.begin(as_snapshot);
    std::set<std::int64_t> totals;
    for (const Engine engine : all_engines) {
      totals.insert(tx.execute(to_string(engine), deposits_so_far).rows.at(0).at(0).as<std::int64_t>());
      traffic.commits();
    }
    tx.commit();
    REQUIRE(totals.size() == 1);
    REQUIRE(*totals.begin() >= acknowledged);
  }
  traffic.stop();
}

TEST_CASE("a snapshot waits for a decided branch, and names it if it stays") {
  Bank bank(both_servers, "", GENERATE(Protocols(), Protocols{Engine::postgres}));
  Manager manager;
  HeldWork writer(bank, Engine::mysql, "XA COMMIT", deposit_in(bank));
  CHECK_THAT(obstacle_for(manager), has(": transaction ") && has("has yet to commit"));
  auto seen = std::async(std::launch::async, [&] { return balances_in(bank, manager.begin(as_snapshot)); });
  writer.finish();
  CHECK(seen.get() == bank.everywhere(101));
}

TEST_CASE("a snapshot waits for a logical branch that has to be replayed") {
  Bank bank(both_servers, "[timeouts]\ndelivery = \"0s\"\n", {{}, both_servers});
  Manager manager;
  std::atomic<bool> is_cut = true;
  std::atomic<bool> has_cut = false;
  const Proxy::Rule at_commit = Proxy::at_logical_commits([&] {
    has_cut = true;
    return Proxy::Action::cut;
  });
  const Proxy proxy(Engine::mysql, [&](std::string& request) {
    if (!is_cut) return Proxy::Action::pass;
    return has_cut ? Proxy::Action::cut : at_commit(request);
  });
  const Database& mysql = bank[Engine::mysql];
  Manager writer(bank.scratch().write(
      "cut.toml",
      boost::replace_first_copy(read_file(bank.config()), mysql.url(), mysql.url_at(proxy.port()))));
  deposit_in(bank)(writer);
  CHECK_THAT(obstacle_for(manager), has("mysql: transaction ") && has("has yet to be replayed"));
  is_cut = false;
  CHECK(balances_in(bank, manager.begin(as_snapshot)) == bank.everywhere(101));
}

TEST_CASE("a snapshot waits for the prepared steps of a plan that has committed") {
  Bank bank(both_servers, "", GENERATE(Protocols(), Protocols{Engine::postgres}));
  Manager manager;
  HeldWork writer(bank, Engine::mysql, "XA COMMIT", [](Manager& own) {
    std::ignore = own.run(PlanBuilder("both")
                              .add(Step("a").resource("postgres").run(Bank::deposit_sql(1)))
                              .add(Step("b").resource("mysql").run(Bank::deposit_sql(1)))
                              .build());
  });
  CHECK_THAT(obstacle_for(manager), has("is a plan's step"));
  writer.finish();
  CHECK(balances_in(bank, manager.begin(as_snapshot)) == bank.everywhere(101));
}

TEST_CASE("a snapshot waits for a subordinate that has voted") {
  Services services;
  Manager shop(services.config("shop"));
  Manager stock(services.config("stock"));
  Transaction top = shop.begin();
  top.end_call("stock", serve(stock, top.call("stock", Call::last)));
  CHECK_THAT(obstacle_for(stock), has("waits for its superior"));
  top.commit();
  Transaction snapshot = stock.begin(as_snapshot);
  CHECK(balance_in(snapshot, "db") == 101);
}

TEST_CASE("a snapshot neither sees nor waits for a branch without a decision, and keeps its view") {
  Bank bank(all_engines, "", GENERATE(Protocols(), Protocols{Engine::postgres}));
  Manager manager;
  HeldWork writer(bank, Engine::mysql, "XA PREPARE", deposit_in(bank));
  REQUIRE(eventually([&] { return !bank[Engine::sqlite].prepared().empty(); }));
  Transaction snapshot = manager.begin(as_snapshot);
  writer.finish();
  deposit_in(bank)(manager);
  const std::vector<std::int64_t> seen = balances_in(bank, std::move(snapshot));
  CHECK(seen == bank.everywhere(100));
}

TEST_CASE("writers go on without a reader that stops while it opens, and the reader starts again") {
  const Protocols protocols = GENERATE(from_range(every_log));
  CAPTURE(protocols);
  Bank bank(all_engines, "", protocols);
  Manager manager;
  deposit_in(bank)(manager);
  std::vector<std::int64_t> seen;
  // MySQL's view is fixed by then.
  HeldWork reader(bank, Engine::postgres, "REPEATABLE READ, READ ONLY",
                  [&](Manager& own) { seen = balances_in(bank, own.begin(as_snapshot)); });
  deposit_in(bank)(manager);
  reader.finish();
  CHECK(seen == bank.everywhere(102));
}

TEST_CASE("recovery removes the barrier that a killed reader has left in a log directory") {
  Bank bank(both_servers);
  REQUIRE(run_cli({"init"}).status == 0);
  const Holdup holdup(bank[Engine::mysql],
                      "SELECT id FROM `" + bank[Engine::mysql].name() + "`.flextx_votes LIMIT 1");
  Process reader(
      {FLEXTX_CLI, "exec", "--isolation", "snapshot", "mysql=SELECT 1", "--config", holdup.config(bank)});
  REQUIRE(holdup.is_reached());
  reader.kill();
  REQUIRE_THAT(base::join(bank.leftovers()), has("snapshot.barrier"));
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.leftovers().empty());
}

TEST_CASE("a lone writer is not seen without what it has read in another database") {
  const Engine engine = GENERATE(Engine::postgres, Engine::sqlite);
  const Bank other({engine});
  Bank bank({Engine::postgres}, Bank::resource("other", other.databases().front().url()));
  Manager manager;
  std::vector<std::int64_t> seen;
  HeldWork reader(bank, Engine::postgres, "REPEATABLE READ, READ ONLY", [&](Manager& own) {
    Transaction tx = own.begin(as_snapshot);
    seen = {balance_in(tx, "other"), balance_in(tx, "postgres")};
  });
  other.databases().front().query(Bank::deposit_sql(1));
  manager.transact(
      [](Transaction& tx) { tx.execute("postgres", Bank::deposit_sql(balance_in(tx, "other") - 100)); });
  reader.finish();
  CHECK(seen == std::vector<std::int64_t>{101, 101});
}

TEST_CASE("a snapshot does not take MariaDB's word for a commit that it cannot prove") {
  if (!is_mariadb()) {
    SUCCEED("MySQL detaches a branch as it prepares it, and cannot lose it");
    return;
  }
  Bank bank(both_servers);
  const User user(bank[Engine::mysql]);  // who may not see InnoDB's transactions
  REQUIRE(run_cli({"init"}).status == 0);
  const Proxy proxy(Engine::mysql, Proxy::at("XA COMMIT", Proxy::Action::cut));
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url()) +
                 Bank::resource("mysql", user.url_at(proxy.port())));
  Manager manager;
  deposit_in(bank)(manager);
  CHECK_THAT(obstacle_for(manager),
             has("mysql: the server has acknowledged a commit that it may not have made"));
}

TEST_CASE("a snapshot notices a program of release 1.0 that it cannot hold back, and another log") {
  Bank bank;
  Manager manager;
  const tm::Settings settings = api::load_config(bank.config());
  {
    tm::DirectoryLog old(base::system_files(), base::system_clock(),
                         {settings.log_directory, settings.name, tm::random_uuid()});
    old.begin_incarnation();
    CHECK_THROWS_WITH(manager.begin(as_snapshot), has("a program of release 1.0 uses this log"));
    CHECK_NOTHROW(manager.begin({.isolation = Isolation::snapshot, .snapshot_of = {"postgres", "mysql"}}));
  }
  const std::string own = read_file(bank.config());
  bank.scratch().write("flextx.toml",
                       boost::replace_first_copy(own, "directory = \"log", "directory = \"elsewhere"));
  HeldWork writer(bank, Engine::mysql, "XA COMMIT", deposit_in(bank));
  CHECK_THROWS_WITH(manager.begin(as_snapshot), has("has its decision in another log"));
  writer.finish();
}

TEST_CASE("a snapshot refuses writes, other resources, a file without WAL and a server that is down") {
  Bank bank;
  bank[Engine::sqlite].query("PRAGMA journal_mode = delete");
  Manager manager;
  CHECK_THROWS_WITH(manager.begin(as_snapshot), has("sqlite: without WAL"));
  const TransactionOptions of_servers{.isolation = Isolation::snapshot, .snapshot_of = {"postgres", "mysql"}};
  for (const Engine engine : both_servers)
    CHECK_THROWS_AS(manager.begin(of_servers).execute(to_string(engine), Bank::deposit_sql(1)),
                    StatementError);
  CHECK_THROWS_WITH(manager.begin(of_servers).execute("sqlite", "SELECT 1"),
                    has("sqlite: it is not part of the snapshot"));
  CHECK_THROWS_WITH(manager.begin({.snapshot_of = {"mysql"}}), has("name that level too"));
  CHECK_THROWS_WITH(manager.begin({.isolation = Isolation::snapshot, .key = "k"}), has("cannot store a key"));
  CHECK_THROWS_WITH(manager.commit(Batch(), {.isolation = Isolation::snapshot}), has("cannot be a snapshot"));
  crash_server(Engine::mysql);
  CHECK_THROWS_WITH(manager.begin(of_servers), has("mysql: "));
  start_server(Engine::mysql);
}

TEST_CASE("C programs and flextx exec have snapshots too") {
  const Bank bank;
  Manager manager;
  REQUIRE(tx_open() == TX_OK);
  const flextx_options options{.isolation = FLEXTX_SNAPSHOT};
  for (const std::int64_t expected : {100, 101}) {
    REQUIRE(flextx_begin(&options) == TX_OK);
    deposit_in(bank)(manager);
    for (const Engine engine : all_engines)
      CHECK(Client::enlisted(engine).number("SELECT balance FROM accounts WHERE id = 1") == expected);
    CHECK(tx_commit() == TX_OK);
  }
  const std::string sum = deposits_so_far;
  CHECK(run_cli({"exec", "--isolation", "snapshot", "postgres=" + sum, "mysql=" + sum}).output == "2\n2\n");
  CHECK_THAT(run_cli({"exec", "--isolation", "snapshots", "mysql=" + sum}).errors,
             has("did you mean 'snapshot'?"));
}

}  // namespace
}  // namespace flextx::test
