#include <future>
#include <set>

#include "tests/integration/applications/helpers.hpp"

namespace flextx::test {
namespace {

std::string session_query(Engine engine) {
  return engine == Engine::postgres ? "SELECT pg_backend_pid()" : "SELECT CONNECTION_ID()";
}

TEST_CASE("a full pool makes a transaction wait, and then fail in a way that can be retried") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  const Bank bank({engine});
  const std::string name = to_string(engine);
  Manager manager(with_keys(bank, {{"pool.max", 2}, {"pool.wait", "50ms"}}));
  Transaction first = manager.begin();
  Transaction second = manager.begin();
  first.enlist(name);
  second.enlist(name);
  const auto& error = thrown_by<StatementError>([&] { manager.begin().enlist(name); });
  CHECK_THAT(error.what(), has("no connection came free in its pool of 2"));
  CHECK(error.is_retryable());
  CHECK(figure(manager, "pool_used_connections", engine) == 2);
  CHECK(figure(manager, "pool_timeouts_total", engine) == 1);
  first.commit();
  CHECK(figure(manager, "pool_idle_connections", engine) == 1);
  CHECK_NOTHROW(manager.begin().enlist(name));
}

TEST_CASE("a wait for the pool ends with a free connection or a cancel") {
  const Bank bank({Engine::postgres});
  Manager manager(with_keys(bank, {{"pool.max", 1}, {"pool.wait", "10m"}}));
  Transaction holder = manager.begin();
  holder.enlist("postgres");
  Transaction cancelled = manager.begin();
  auto refused = std::async(std::launch::async, [&] { cancelled.enlist("postgres"); });
  auto served = std::async(std::launch::async, [&] {
    manager.transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
  });
  REQUIRE(eventually([&] { return figure(manager, "pool_waiting", Engine::postgres) == 2; }));
  cancelled.cancel();
  CHECK_THROWS_WITH(refused.get(), has("cancelled"));
  holder.commit();
  served.get();
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("1,000 threads on pools of 10 all finish, in whatever order they take the resources") {
  const bool has_hot_row = GENERATE(false, true);
  CAPTURE(has_hot_row);
  Bank bank(server_engines);
  Manager manager(with_keys(bank, {{"pool.max", 10}, {"pool.wait", "5m"}}));
  std::mutex mutex;
  std::map<Engine, std::set<std::int64_t>> sessions;
  const auto work = [&](int id, Transaction& tx) {
    for (const Engine engine : id % 2 == 0 ? server_engines : std::vector{Engine::mysql, Engine::postgres}) {
      if (has_hot_row && engine == Engine::postgres) tx.execute("postgres", Bank::deposit_sql(1));
      tx.execute(to_string(engine), "INSERT INTO transfers VALUES (:id)", {{"id", id}});
      const auto session = tx.execute(to_string(engine), session_query(engine)).one()[0].as<std::int64_t>();
      const std::lock_guard lock(mutex);
      sessions[engine].insert(session);
    }
  };
  // The first few may deadlock through the row, before the pools have seen both orders.
  const int most_attempts = has_hot_row ? 5 : 1;
  std::vector<std::future<void>> threads(1000);
  for (int id = 0; id < std::ssize(threads); ++id) {
    threads[static_cast<std::size_t>(id)] = std::async(std::launch::async, [&, id] {
      manager.transact(
          {.key = id % 10 == 0 ? std::optional(std::to_string(id)) : std::nullopt},
          [&](Transaction& tx) { work(id, tx); }, most_attempts);
    });
  }
  for (auto& thread : threads) thread.get();
  for (const Engine engine : server_engines) {
    CHECK(bank[engine].number("SELECT count(*) FROM transfers") == 1000);
    // A victim of a deadlock loses its connections.
    if (!has_hot_row) CHECK(sessions[engine].size() <= 10);
  }
}

TEST_CASE("a wait for a pool whose borrowers wait for the waiter's row is ended as a deadlock") {
  const Engine bounded = GENERATE(Engine::mysql, Engine::sqlite);
  CAPTURE(bounded);
  Bank bank({Engine::postgres, bounded}, "[timeouts]\nlock = \"5m\"\n");
  const std::string name = to_string(bounded);
  Manager manager(Configuration::from_file(bank.config())
                      .set("resources." + name + ".pool.max", 1)
                      .set("resources." + name + ".pool.wait", 5min));
  Transaction older = manager.begin();
  Transaction younger = manager.begin();
  const bool younger_has_row = GENERATE(true, false);
  Transaction& has_row = younger_has_row ? younger : older;
  Transaction& has_connection = younger_has_row ? older : younger;
  has_row.execute("postgres", Bank::deposit_sql(1));
  has_connection.execute(name, Bank::deposit_sql(1));
  const auto go_on = [&](Transaction& tx) {
    const std::string next = &tx == &has_row ? name : "postgres";
    Transaction own = std::move(tx);
    own.execute(next, Bank::deposit_sql(1));
    own.commit();
  };
  auto survivor = std::async(std::launch::async, go_on, std::ref(older));
  const auto& error = thrown_by<StatementError>([&] { go_on(younger); });
  CHECK_THAT(error.what(), has("deadlock") && has("the pool of " + name));
  CHECK(error.is_retryable());
  survivor.get();
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("idle connections are closed after a while") {
  const Bank bank({Engine::mysql});
  Manager manager(with_keys(bank, {{"pool.idle", "100ms"}}));
  manager.transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
  CHECK(eventually([&] { return figure(manager, "pool_idle_connections", Engine::mysql) == 0; }));
  manager.transact([&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
  CHECK(bank.balances() == bank.everywhere(102));
}

TEST_CASE("what one borrower sets does not reach the next, unless the configuration is that of release 1.0") {
  const auto [engine, change, question] = GENERATE(table<Engine, std::string, std::string>({
      {Engine::postgres, "SET work_mem = '7MB'", "SHOW work_mem"},
      {Engine::postgres, "SET lock_timeout = 0", "SHOW lock_timeout"},
      {Engine::postgres, "SET TIME ZONE 'Asia/Tokyo'", "SHOW TimeZone"},
      {Engine::postgres, "SELECT set_config('app.tenant', '7', false)",
       "SELECT coalesce(current_setting('app.tenant', true), '')"},
      {Engine::postgres, "SET ROLE pg_monitor", "SELECT current_user"},
      {Engine::postgres, "CREATE TEMP TABLE t (i int)", "SELECT to_regclass('t') IS NULL"},
      {Engine::postgres, "SELECT 1 INTO LOCAL TEMP t", "SELECT to_regclass('t') IS NULL"},
      {Engine::postgres, "UPDATE pg_settings SET setting = '7MB' WHERE name = 'work_mem'", "SHOW work_mem"},
      {Engine::postgres, "SELECT pg_advisory_lock(77)", "SELECT count(*) FROM pg_locks WHERE objid = 77"},
      {Engine::mysql, "SET SESSION sql_mode = ''", "SELECT @@sql_mode"},
      {Engine::mysql, "/* a comment */ set time_zone = '+09:00'", "SELECT @@time_zone"},
      {Engine::mysql, "USE mysql", "SELECT DATABASE()"},
      {Engine::mysql, "SELECT @tenant := 7", "SELECT @tenant IS NULL"},
      {Engine::mysql, "SELECT 7 INTO @tenant", "SELECT @tenant IS NULL"},
      {Engine::sqlite, "PRAGMA cache_size = 77", "PRAGMA cache_size"},
      {Engine::sqlite, "CREATE TEMP TABLE t (i)", "SELECT count(*) FROM temp.sqlite_master"},
  }));
  const bool by_handle = GENERATE(false, true);
  CAPTURE(change, by_handle);
  const Bank bank({engine});
  const std::string name = to_string(engine);
  const std::map<Engine, std::string> on_connect{{Engine::postgres, "SET TIME ZONE 'Europe/Oslo'"},
                                                 {Engine::mysql, "SET time_zone = '+02:00'"},
                                                 {Engine::sqlite, "PRAGMA cache_size = 55"}};
  for (const bool has_pool : {true, false}) {
    Manager manager(
        with_keys(bank, has_pool ? Parameters{{"pool.max", 1}, {"on_connect", List{on_connect.at(engine)}}}
                                 : Parameters()));
    const auto ask = [&] {
      return manager.transact([&](Transaction& tx) { return tx.execute(name, question).rows; });
    };
    const std::vector<Row> before = ask();
    manager.transact([&](Transaction& tx) {
      by_handle ? void(handle_of(tx, engine).query(change)) : void(tx.execute(name, change));
    });
    CHECK((ask() == before) == has_pool);
  }
}

TEST_CASE("a borrower that sets nothing keeps its session as it is") {
  const Engine engine = GENERATE(from_range(server_engines));
  CAPTURE(engine);
  Bank bank({engine});
  Manager manager(with_keys(bank, {{"pool.max", 1}}));
  const std::string name = to_string(engine);
  const auto work = [&](Transaction& tx) {
    if (engine == Engine::postgres) tx.execute(name, "SET LOCAL work_mem = '7MB'");
    tx.execute(name, "UPDATE accounts SET balance = balance + :more WHERE id = 1", {{"more", 1}});
    // A reset would drop the statement that flextx keeps prepared, or the session.
    return tx
        .execute(name, engine == Engine::postgres
                           ? "SELECT min(prepare_time)::text FROM pg_prepared_statements"
                           : session_query(engine))
        .rows;
  };
  manager.transact(work);
  manager.transact(work);
  const std::vector<Row> before = manager.transact(work);
  REQUIRE_FALSE(before.at(0).at(0).is_null());
  CHECK(manager.transact(work) == before);
}

TEST_CASE("reset = always also undoes what a function has set") {
  Bank bank({Engine::postgres});
  bank[Engine::postgres].query("CREATE FUNCTION f() RETURNS void LANGUAGE sql AS $$ SET work_mem = '7MB' $$");
  Manager manager(with_keys(bank, {{"pool.reset", "always"}}));
  manager.transact([](Transaction& tx) { tx.execute("postgres", "SELECT f()"); });
  CHECK(manager.begin().execute("postgres", "SHOW work_mem").one()[0] != "7MB");
}

TEST_CASE("a statement of on_connect that fails or leaves a transaction open is named as the cause") {
  const Engine engine = GENERATE(from_range(all_engines));
  const std::string statement = GENERATE("SELEC 1", "BEGIN");
  CAPTURE(engine, statement);
  const Bank bank({engine});
  Manager manager(with_keys(bank, {{"on_connect", statement}}));
  CHECK_THROWS_WITH(manager.begin().execute(to_string(engine), "SELECT 1"),
                    has("a statement of on_connect failed"));
}

}  // namespace
}  // namespace flextx::test
