// Transactions with the log in one of the resources.
#include <future>

#include "tests/integration/logs/shop.hpp"
#include "tests/support/role.hpp"
#include "tm/log/table_log.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

using Action = Proxy::Action;

TEST_CASE("each engine can hold the log and nothing is left of it afterwards") {
  const Engine host = GENERATE(from_range(all_engines));
  CAPTURE(host);
  Bank bank(all_engines, "", {host});
  REQUIRE(tx_open() == TX_OK);
  for (const bool commits : {true, false, true}) {
    REQUIRE(tx_begin() == TX_OK);
    bank.deposit(5);
    CHECK((commits ? tx_commit() : tx_rollback()) == TX_OK);
  }
  CHECK(bank.balances() == bank.everywhere(110));
  CHECK(eventually([&] { return bank.leftovers().size() == 1; }));
  REQUIRE(tx_close() == TX_OK);
  CHECK(bank.leftovers().empty());
  CHECK_FALSE(std::filesystem::exists(bank.log_directory()));
  CHECK(run_cli({"doctor"}).status == 0);
}

TEST_CASE("threads whose transactions only read the log's resource or leave it alone all commit") {
  const Engine host = GENERATE(from_range(all_engines));
  CAPTURE(host);
  Bank bank(all_engines, "", {host});
  {
    Manager manager;
    std::vector<std::future<void>> threads(4);
    for (int account = 0; auto& thread : threads) {
      thread = std::async(std::launch::async, [&, own = ++account] {
        for (int i = 0; i < 10; ++i) {
          Transaction transaction = manager.begin();
          for (const Engine engine : all_engines) {
            if (engine != host) transaction.execute(to_string(engine), Bank::deposit_sql(1, own));
          }
          if (i % 2 == 0) transaction.execute(to_string(host), "SELECT COUNT(*) FROM accounts");
          transaction.commit();
        }
      });
    }
    for (auto& thread : threads) thread.get();
  }
  for (const Engine engine : all_engines)
    CHECK(bank[engine].number("SELECT SUM(balance) FROM accounts WHERE id <= 4") ==
          (engine == host ? 400 : 440));
  CHECK(bank.leftovers().empty());
}

TEST_CASE("a PostgreSQL without prepared transactions can hold the log or use the logical log") {
  const Setting off(Engine::postgres, "max_prepared_transactions", "0", Setting::Needs::restart);
  for (const Protocols& protocols : {Protocols{Engine::postgres}, Protocols{{}, {Engine::postgres}}}) {
    CAPTURE(protocols);
    Shop shop(protocols);
    CHECK(run_cli({"doctor"}).status == 0);
    Manager manager;
    shop.deposit(manager).commit();
    CHECK(shop.bank.balances() == shop.bank.everywhere(105));
  }
  const Bank bank({Engine::postgres}, "", {Engine::postgres});
  bank.scratch().write("flextx.toml", "isolation = 'serializable'\n" + read_file(bank.config()));
  CHECK_THAT(run_cli({"doctor"}).output, has("set max_prepared_transactions above 0"));
}

TEST_CASE("a deciding commit that goes unanswered is settled from its row") {
  const Engine host = GENERATE(from_range(both_servers));
  const Action action = GENERATE(Action::lose_reply, Action::cut, Action::abandon);
  CAPTURE(host, action);
  Shop shop({host});
  std::atomic<bool> armed = false;
  bool has_decision = false;
  const Proxy proxy(host, [&](const std::string& request) {
    has_decision |= armed && request.find("/decision/") != std::string::npos;
    const bool commits = request.find(host == Engine::postgres ? "COMMIT" : "ONE PHASE") != std::string::npos;
    return has_decision && commits && armed.exchange(false) ? action : Action::pass;
  });
  shop.configure("", {{host, shop.bank[host].url_at(proxy.port())}});
  {
    Manager manager;
    Transaction transaction = shop.deposit(manager);
    armed = true;
    if (action == Action::cut) {
      CHECK_THROWS_AS(transaction.commit(), RolledBack);
    } else {
      CHECK_NOTHROW(transaction.commit());
    }
    CHECK_FALSE(armed);
    CHECK(shop.bank.balances() == shop.bank.everywhere(action == Action::cut ? 100 : 105));
  }
  CHECK(shop.bank.prepared_count() == 0);
  CHECK(shop.bank.leftovers().empty());
}

TEST_CASE("a last participant that refuses to commit takes the prepared branches with it") {
  Shop shop({Engine::postgres});
  shop.bank[Engine::postgres].query("CREATE TABLE d (i INT UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  Manager manager;
  Transaction transaction = shop.deposit(manager);
  transaction.execute("postgres", "INSERT INTO d VALUES (1), (1)");
  CHECK_THROWS_WITH(transaction.commit(), has("postgres: duplicate key"));
  CHECK(shop.bank.balances() == shop.bank.everywhere(100));
  CHECK(shop.bank.prepared_count() == 0);
}

TEST_CASE("the decision rides on a PostgreSQL branch whatever the application has done to its session") {
  Bank bank(all_engines, "", {Engine::postgres});
  REQUIRE(tx_open() == TX_OK);
  const Client postgres = Client::enlisted(Engine::postgres);
  std::int64_t balance = 100;
  for (const char* sql : {"SELECT 1", "DEALLOCATE ALL", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE",
                          "SET search_path = pg_temp, public", "SET standard_conforming_strings = off",
                          "SET LOCAL synchronous_commit = off"}) {
    CAPTURE(sql);
    REQUIRE(tx_begin() == TX_OK);
    postgres.query(sql);
    bank.deposit(1);
    CHECK(tx_commit() == TX_OK);
    CHECK(bank.balances() == bank.everywhere(++balance));
    if (balance % 2 == 0) postgres.query("DISCARD ALL");
  }
}

TEST_CASE("a process with nothing but the configuration recovers for one that has died") {
  const Engine host = GENERATE(from_range(all_engines));
  const auto [step, balance] = GENERATE(table<std::string, int>({{"prepare", 100}, {"commit", 105}}));
  CAPTURE(host, step);
  Shop shop({host});
  shop.crash_at(step);
  const Scratch elsewhere;
  const Variable config("FLEXTX_CONFIG", elsewhere.write("flextx.toml", read_file(shop.bank.config())));
  CHECK(eventually([&] { return shop.recovers_fully() && shop.bank.prepared_count() == 0; }));
  CHECK(shop.bank.balances() == shop.bank.everywhere(balance));
}

TEST_CASE("recovery leaves a live run alone and that goes on after its server has restarted") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  Shop shop({host}, both_servers);
  Manager manager;
  const std::vector<std::string> before = shop.bank.leftovers();
  restart_server(host);
  Ran recovery{};
  shop.fuse.set_hook([&](const HookedResource::Call& call) {
    if (call.name == "prepare" && eventually([&] { return shop.bank.prepared_count() == 1; }))
      recovery = run_cli({"recover"});
    return XA_OK;
  });
  CHECK_NOTHROW(shop.deposit(manager).commit());
  CHECK_THAT(recovery.output, has("Committed 0 branches and rolled back 0"));
  CHECK(eventually([&] { return shop.bank.leftovers() == before; }));
}

TEST_CASE("a process that falls silent loses its transaction and cannot commit it when it wakes") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  Shop shop({host}, both_servers);
  // PostgreSQL lets any connection finish a branch, so it is the one that prepares.
  const Database other(Engine::postgres);
  other.query("CREATE TABLE t (i INT)");
  shop.configure("server = '2s'\nlock = '1s'\n" + Bank::resource("other", other.url()));
  Process program([&] {
    Manager manager;
    const auto book = [&] {
      Transaction transaction = manager.begin();
      transaction.execute("other", "INSERT INTO t VALUES (1)");
      transaction.execute(to_string(host), Bank::deposit_sql(5));
      transaction.enlist("hooked");
      transaction.commit();
    };
    shop.fuse.set_hook(
        [](const HookedResource::Call& call) { return call.name == "prepare" ? raise(SIGSTOP) : XA_OK; });
    try {
      book();
      return 1;
    } catch (const RolledBack&) {
      shop.fuse.set_hook({});
    }
    const auto commits = [&] {
      try {
        book();
        return true;
      } catch (const RolledBack&) {
        return false;
      }
    };
    return eventually(commits) ? 0 : 2;
  });
  REQUIRE(eventually([&] { return other.prepared().size() == 1; }));
  REQUIRE(eventually([&] { return run_cli({"recover"}).status == 0 && other.prepared().empty(); }));
  kill(program.id(), SIGCONT);
  CHECK(program.wait() == 0);
  CHECK(other.number("SELECT COUNT(*) FROM t") == 1);
  CHECK(shop.bank[host].number("SELECT balance FROM accounts WHERE id = 1") == 105);
}

TEST_CASE("fencing waits for a row that is on its way and no row can follow it") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  Bank bank({host}, "", {host});
  const tm::Settings settings = api::load_config(bank.config());
  tm::LogDatabase database(*settings.log_host(), settings.limits, settings.name, tm::random_uuid());
  database.require_tables();
  const std::string run = database.incarnation_key(tm::random_uuid());
  const auto fence = [&] {
    tm::LogDatabase::Change change(database);
    return change->fence(run) && change.try_commit().durability == tm::Durability::durable;
  };
  const auto holder = database.new_connection();
  {
    tm::LogDatabase::Change change(database, holder);
    change->enrol(run);
    REQUIRE(change->hold(run));
    change.commit();
  }
  CHECK_FALSE(fence());

  tm::LogDatabase::Change early(database);
  early->add_as(run, std::vector<xa::LogTables::Record>{{"early", "x"}});
  holder->close();
  REQUIRE(eventually([&] { return !database.incarnations(run).at(0).is_held; }));
  auto seizure = std::async(std::launch::async, fence);
  CHECK(await_lock_waits(bank[host]));
  early.commit();
  CHECK(seizure.get());
  CHECK(database.find("early") == "x");

  CHECK_FALSE(tm::LogDatabase::Change(database, holder)->hold(run));
  const auto add_late = [&] {
    tm::LogDatabase::Change late(database);
    late->add_at_commit(run, std::vector<xa::LogTables::Record>{{"late", "x"}});
    late.commit();
  };
  CHECK_THROWS_WITH(add_late(), has("may have taken it for dead"));
  CHECK_FALSE(database.find("late"));
}

TEST_CASE("a deletion from a small log does not wait for a row that another is adding") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  Bank bank({host}, "[timeouts]\nlock = '1s'\n", {host});
  const tm::Settings settings = api::load_config(bank.config());
  tm::LogDatabase database(*settings.log_host(), settings.limits, settings.name, tm::random_uuid());
  database.require_tables();
  bank[host].query("INSERT INTO flextx_log VALUES ('a', 'x', 0), ('c', 'x', 0), ('d', 'x', 0)");
  tm::LogDatabase::Change adding(database);
  adding->add({"b", "x"});
  tm::LogDatabase::Change deleting(database);
  deleting->erase(Words{"a", "c", "d"});
  deleting.commit();
  adding.commit();
  CHECK(bank[host].query("SELECT id FROM flextx_log") == Rows{{"b"}});
}

// A failover can lose a new log's identity between the first check and the commit.
TEST_CASE("a process does not begin in a log that was replaced while it enrolled") {
  Bank bank({Engine::postgres}, "", {Engine::postgres});
  const tm::Settings settings = api::load_config(bank.config());
  tm::LogDatabase database(*settings.log_host(), settings.limits, settings.name, tm::random_uuid());
  database.require_tables();
  tm::LivenessLock lock(database, base::system_clock(), tm::random_uuid, [&] {
    if (!database.incarnations(settings.name + "/").empty()) throw std::runtime_error("the log was replaced");
  });
  const tm::Uuid first = lock.incarnation();
  CHECK_THROWS_WITH(lock.require(first), has("the log was replaced"));
  CHECK(lock.incarnation() != first);
}

TEST_CASE("a process that stops in a change of the log does not keep its rows locked") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  Bank bank({host}, "[timeouts]\nserver = '2s'\nlock = '1s'\n", {host});
  const tm::Settings settings = api::load_config(bank.config());
  tm::TableLog log(base::system_clock(), {*settings.log_host(), settings.limits, settings.name});
  tm::LogDatabase database(*settings.log_host(), settings.limits, settings.name, tm::random_uuid());
  database.require_tables();
  tm::LogDatabase::Change stopped(database);
  REQUIRE(stopped->lock(database.key("identity")));
  const auto can_write = [&] {
    try {
      log.sync();
      return true;
    } catch (const std::runtime_error&) {
      return false;
    }
  };
  CHECK(eventually(can_write));
}

TEST_CASE("recovery presumes nothing from a run whose row was deleted while it had decisions") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  Shop shop({host}, both_servers);
  const Engine other = host == Engine::postgres ? Engine::mysql : Engine::postgres;
  const Proxy proxy(other, Proxy::at("COMMIT", Action::cut));
  shop.configure("", {{other, shop.bank[other].url_at(proxy.port())}});
  shop.crash_at("commit");
  shop.configure();
  shop.bank[host].query("DELETE FROM flextx_runs");
  std::string output;
  REQUIRE(
      eventually([&] { return (output = run_cli({"recover"}).output).find("INSERT") != std::string::npos; }));
  CHECK(shop.bank[other].prepared().size() == 1);
  const std::size_t cure = output.find("INSERT");
  shop.bank[host].query(output.substr(cure, output.find('\n', cure) - cure));
  CHECK(shop.recovers_fully());
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
}

TEST_CASE("a log is not read from a server that has become read-only") {
  Bank bank({Engine::mysql}, "", {Engine::mysql});
  const tm::Settings settings = api::load_config(bank.config());
  tm::TableLog log(base::system_clock(), {*settings.log_host(), settings.limits, settings.name});
  CHECK(log.is_retired(tm::random_uuid()));
  const Setting demoted(Engine::mysql, "read_only", "1");
  CHECK_THROWS_WITH(log.is_retired(tm::random_uuid()), has("connect to the primary"));
}

TEST_CASE("a command that only reads creates neither a table log's tables nor its identity") {
  const Engine host = GENERATE(from_range(all_engines));
  CAPTURE(host);
  Bank bank({host}, "", {host});
  const std::string id = tm::to_text(tm::TransactionId{tm::random_uuid(), 1});
  const auto check_refused = [&] {
    for (const Words& command :
         {Words{"list"}, {"list", "--history"}, {"show", id}, {"recover", "--dry-run"}}) {
      const Ran ran = run_cli(command);
      CHECK(ran.status == 2);
      CHECK_THAT(ran.errors, has("there is no log in " + to_string(host)) && has("flextx init"));
    }
  };
  check_refused();
  CHECK_FALSE(bank[host].connect().succeeds("SELECT id FROM flextx_log"));
  REQUIRE(run_cli({"init", "--config", bank.write_config("other", {host})}).status == 0);
  check_refused();
  CHECK(bank[host].number("SELECT COUNT(*) FROM flextx_log") == 1);
  REQUIRE(run_cli({"init"}).status == 0);
  CHECK(run_cli({"list"}).output == "Nothing is unfinished.\n");
}

TEST_CASE("a user who cannot create tables is told the cure and can use the log after flextx init") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  Shop shop({host});
  {
    const User early(shop.bank[host]);
    shop.configure("", {{host, early.url()}});
    CHECK_THROWS_WITH(Manager(),
                      has(to_string(host) + ": cannot create the table flextx_log") && has("flextx init"));
    CHECK(run_cli({"doctor"}).status == 1);
    CHECK_THAT(run_cli({"init", "--print"}).output, has("flextx_log") && has("flextx_runs"));
  }
  shop.configure();
  REQUIRE(run_cli({"init"}).status == 0);
  const User user(shop.bank[host]);
  shop.configure("", {{host, user.url()}});
  Manager manager;
  shop.deposit(manager).commit();
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
}

TEST_CASE("a heuristic outcome stays in the table until it is forgotten") {
  Shop shop({Engine::mysql});
  shop.fuse.set_hook(
      [](const HookedResource::Call& call) { return call.name == "commit" ? XA_HEURRB : XA_OK; });
  {
    Manager manager;
    CHECK_THROWS_AS(shop.deposit(manager).commit(), OutcomeUnknown);
  }
  const Ran listing = run_cli({"recover"});
  CHECK(listing.status == 3);
  const std::size_t at = listing.output.find("flextx forget ") + std::string_view("flextx forget ").size();
  CHECK(run_cli({"forget", listing.output.substr(at, listing.output.find('\n', at) - at)}).status == 0);
  CHECK(shop.recovers_fully());
}

TEST_CASE("a change of the log is refused until the earlier one has been drained") {
  const auto [from, to] =
      GENERATE(table<Protocols, Protocols>({{{}, {Engine::postgres}},
                                            {{Engine::postgres}, {}},
                                            {{Engine::sqlite}, {Engine::mysql}},
                                            {{{}, both_servers}, {Engine::postgres, {Engine::mysql}}}}));
  CAPTURE(from, to);
  // Logical branches alone leave nothing prepared.
  Shop shop(from, from.logical.empty() ? all_engines : both_servers);
  const auto switch_to = [&](const Protocols& protocols) {
    shop.bank.switch_to(protocols);
    shop.configure();
  };
  shop.crash_at("commit");
  switch_to(to);
  CHECK(tx_open() == TX_ERROR);
  CHECK_THAT(flextx_last_error(),
             has("[log] has changed while work was unfinished") && has("flextx recover"));
  CHECK(run_cli({"recover"}).status == 3);

  switch_to(from);
  CHECK(shop.recovers_fully());
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
  switch_to(to);
  CHECK(tx_open() == TX_OK);
}

TEST_CASE("a resource that is down does not hide the earlier log's work on the others") {
  Shop shop(Protocols{{}, both_servers}, both_servers);
  shop.crash_at("commit");
  shop.bank.switch_to({Engine::postgres, {Engine::mysql}});
  const Proxy down(Engine::mysql, [](std::string&) { return Proxy::Action::cut; });
  shop.configure("", {{Engine::mysql, shop.bank[Engine::mysql].url_at(down.port())}});
  CHECK_THROWS_WITH(Manager(), has("[log] has changed while work was unfinished: postgres: the row"));
  CHECK_THAT(run_cli({"recover"}).output, has("unfinished work of another log"));

  shop.bank.switch_to({{}, both_servers});
  shop.configure();
  CHECK(shop.recovers_fully());
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
}

}  // namespace
}  // namespace flextx::test
