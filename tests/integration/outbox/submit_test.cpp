#include "tests/integration/outbox/mailbox.hpp"

namespace flextx::test {
namespace {

TEST_CASE(
    "a plan runs if and only if its transaction commits, with any log and writers, and leaves nothing") {
  const Protocols protocols = GENERATE(from_range(every_log));
  CAPTURE(protocols);
  const Bank bank(all_engines, "", protocols);
  Mailbox mailbox;
  Orders committed;
  {
    Manager manager(bank.config(), mailbox.library());
    std::int64_t order = 0;
    for (const std::vector<Engine>& writers :
         {{}, all_engines, {Engine::postgres}, {Engine::mysql}, {Engine::sqlite}}) {
      for (const bool commits : {false, true}) {
        Transaction tx = manager.begin();
        Mailbox::submit(tx, ++order);
        for (const Engine writer : writers) place(tx, to_string(writer), order);
        commits ? tx.commit() : tx.rollback();
        if (commits) committed.insert(order);
      }
    }
    CHECK(mailbox.final_orders(bank.config()) == committed);
  }
  check_no_markers(bank.databases());
  CHECK(eventually([&] { return bank.prepared_count() == 0; }));
  CHECK(bank.leftovers().empty());
}

TEST_CASE(
    "several plans of one transaction all run, and those of a child only if it and its parents commit") {
  const Bank bank({Engine::sqlite}, "", GENERATE(Protocols(), Protocols{Engine::sqlite}));
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  Transaction top = manager.begin();
  CHECK(Mailbox::submit(top, 1) != Mailbox::submit(top, 2));
  for (const bool commits : {true, false}) {
    Transaction child = top.child();
    Mailbox::submit(child, commits ? 3 : -3);
    Transaction kept = child.child();
    Mailbox::submit(kept, commits ? 4 : -4);
    kept.commit();
    Transaction undone = child.child();
    Mailbox::submit(undone, -5);
    undone.rollback();
    commits ? child.commit() : child.rollback();
  }
  top.commit();

  Transaction abandoned = manager.begin();
  Transaction child = abandoned.child();
  Mailbox::submit(child, -6);
  child.commit();
  abandoned.rollback();
  CHECK(mailbox.final_orders(bank.config()) == Orders{1, 2, 3, 4});
}

TEST_CASE("the first submit makes the table that no other work has made, even after the view is fixed") {
  const Engine engine = GENERATE(from_range(all_engines));
  const bool holds_log = GENERATE(false, true);
  CAPTURE(engine, holds_log);
  // That is the default from MariaDB 11.6 on.
  const bool is_strict = engine == Engine::mysql && is_mariadb() && server_version(engine) >= 101108;
  Bank bank({engine}, is_strict ? "on_connect = ['SET innodb_snapshot_isolation = ON']\n" : "",
            holds_log ? Protocols{engine} : Protocols());
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  manager.transact([&](Transaction& tx) { place(tx, to_string(engine), 1); });
  CHECK_FALSE(has_step_table(bank[engine]));
  Transaction tx = manager.begin({.isolation = Isolation::repeatable_read});
  balance_in(tx, to_string(engine));
  place(tx, to_string(engine), 2);
  Mailbox::submit(tx, 2);
  tx.commit();
  CHECK(mailbox.final_orders(bank.config()) == Orders{2});
}

TEST_CASE("the first submit works in a SQLite file that prepares, also after one that was rolled back late") {
  const Database second(Engine::sqlite);
  second.query("CREATE TABLE parents (id INTEGER PRIMARY KEY)");
  second.query("CREATE TABLE transfers (id INTEGER REFERENCES parents DEFERRABLE INITIALLY DEFERRED)");
  second.query("INSERT INTO parents VALUES (2)");
  Bank bank({Engine::sqlite},
            Bank::resource("second", second.url()) + "on_connect = ['PRAGMA foreign_keys = ON']\n",
            GENERATE(Protocols(), Protocols{Engine::sqlite}));
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  const auto order = [&](std::int64_t number) {
    Transaction tx = manager.begin();
    for (const char* const resource : {"sqlite", "second"}) place(tx, resource, number);
    Mailbox::submit(tx, number);
    Mailbox::submit(tx, number + 10);
    tx.commit();
  };
  CHECK_THROWS_WITH(order(1), has("FOREIGN KEY"));
  CHECK_FALSE(has_step_table(bank[Engine::sqlite]));
  order(2);
  CHECK(mailbox.final_orders(bank.config()) == Orders{2, 12});
  CHECK(orders_in(second) == Orders{2});
}

TEST_CASE("the removal of markers does not fail a SQLite transaction that reads before it writes") {
  const Bank bank({Engine::sqlite});
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  Orders placed;
  // Many sweeps, which are a tenth of a second apart.
  for (const auto end = std::chrono::steady_clock::now() + 500ms; std::chrono::steady_clock::now() < end;) {
    const std::int64_t order = *placed.insert(std::ssize(placed));
    Transaction tx = manager.begin();
    for (int read = 0; read < 50; ++read) balance_in(tx, "sqlite");
    place(tx, "sqlite", order);
    Mailbox::submit(tx, order);
    tx.commit();
  }
  CHECK(mailbox.final_orders(bank.config()) == placed);
}

TEST_CASE("under a key and with retries, only the attempt that commits has its plan run") {
  const Engine engine = GENERATE(from_range(all_engines));
  const Bank bank({engine}, "", {engine});
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  Transaction twin = manager.begin({.key = "order"});
  Mailbox::submit(twin, -1);
  int attempts = 0;
  manager.transact({.key = "order"}, [&](Transaction& tx) {
    place(tx, to_string(engine), 1);
    Mailbox::submit(tx, ++attempts);
    if (attempts < 3) throw RolledBack("a conflict", true);
  });
  // Its plan is in the log before it finds the key taken.
  CHECK_THROWS_AS(twin.commit(), AlreadyCommitted);
  CHECK(mailbox.final_orders(bank.config()) == Orders{3});
  check_no_markers(bank.databases());
}

TEST_CASE("the plan of a transaction that has timed out, been cancelled or failed does not run") {
  const Bank bank({Engine::postgres});
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  Transaction late = manager.begin(300ms);
  Mailbox::submit(late, 1);
  CHECK_THROWS_WITH(late.execute("postgres", "SELECT pg_sleep(60)"), has("timed out"));
  Transaction cancelled = manager.begin();
  Mailbox::submit(cancelled, 2);
  cancelled.cancel();
  Transaction failed = manager.begin();
  Mailbox::submit(failed, 3);
  Client(Engine::postgres, failed.postgres("postgres")).succeeds("SELECT 1 / 0");
  for (Transaction* const tx : {&late, &cancelled, &failed}) CHECK_THROWS_AS(tx->commit(), RolledBack);
  CHECK(mailbox.final_orders(bank.config()).empty());
}

TEST_CASE("a transaction on the application's own connection submits a plan") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank({engine});
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  const Client own = bank[engine].connect();
  for (const std::int64_t order : {1, 2, 3}) {
    Transaction tx = manager.begin();
    if (engine == Engine::postgres) tx.enlist("postgres", static_cast<PGconn*>(own.handle()));
    if (engine == Engine::mysql) tx.enlist("mysql", static_cast<MYSQL*>(own.handle()));
    if (engine == Engine::sqlite) tx.enlist("sqlite", static_cast<sqlite3*>(own.handle()));
    own.query("INSERT INTO transfers VALUES (" + std::to_string(order) + ")");
    Mailbox::submit(tx, order);
    order == 2 ? tx.rollback() : tx.commit();
  }
  CHECK(mailbox.final_orders(bank.config()) == Orders{1, 3});
  CHECK(orders_in(bank[engine]) == Orders{1, 3});
}

TEST_CASE("a callback before completion may still work in the SQLite file that holds the log") {
  struct LateWork : ots::Synchronization {
    void before_completion() override { place(*tx, "sqlite", 1); }
    Transaction* tx = nullptr;
  };
  const Bank bank({Engine::postgres, Engine::sqlite}, "", {Engine::sqlite});
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  Transaction tx = manager.begin();
  place(tx, "postgres", 1);
  Mailbox::submit(tx, 1);
  const auto work = std::make_shared<LateWork>();
  work->tx = &tx;
  tx.coordinator().register_synchronization(work);
  tx.commit();
  CHECK(mailbox.final_orders(bank.config()) == Orders{1});
}

TEST_CASE("a submit that is refused leaves the transaction as it was") {
  Bank bank({Engine::postgres});
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  for (const TransactionOptions& options : {TransactionOptions{.read_only = true}, as_snapshot}) {
    Transaction reader = manager.begin(options);
    CHECK_THROWS_MATCHES(Mailbox::submit(reader, 1), PlanError,
                         Catch::Matchers::Message("a read-only transaction cannot submit a plan"));
    reader.commit();
  }
  Transaction tx = manager.begin();
  place(tx, "postgres", 2);
  const Plan plan = PlanBuilder("needy").add(Step("a").resource("postgres").run("SELECT :order")).build();
  CHECK_THROWS_WITH(tx.submit(plan), has("the parameter 'order' is missing"));
  tx.commit();
  CHECK_THROWS_AS(Mailbox::submit(tx, 3), Error);
  CHECK(mailbox.final_orders(bank.config()).empty());
  CHECK(orders_in(bank[Engine::postgres]) == Orders{2});
  CHECK_FALSE(has_step_table(bank[Engine::postgres]));

  Manager logical(bank.write_config("logical", {{}, {Engine::postgres}}), mailbox.library());
  Transaction unfit = logical.begin();
  CHECK_THROWS_WITH(Mailbox::submit(unfit, 4), has("does not use the logical log"));
}

TEST_CASE("a user who may not make the table is told so, and the transaction rolls back") {
  const Engine engine = GENERATE(from_range(both_servers));
  Bank bank({engine});
  const User user(bank[engine]);
  bank.configure(Bank::resource("orders", user.url()));
  Mailbox mailbox;
  Manager manager(bank.config(), mailbox.library());
  Transaction tx = manager.begin();
  place(tx, "orders", 1);
  Mailbox::submit(tx, 1);
  CHECK_THROWS_WITH(tx.commit(), has("plan message cannot be submitted") && has("flextx init"));
  CHECK(orders_in(bank[engine]).empty());
  CHECK(mailbox.final_orders(bank.config()).empty());
}

TEST_CASE("a plan that a program leaves at its exit is finished by a later run") {
  const Bank bank({Engine::sqlite}, "[timeouts]\ndelivery = '100ms'\n",
                  GENERATE(Protocols(), Protocols{Engine::sqlite}));
  Mailbox mailbox;
  Manager(bank.config(), mailbox.library([] {
    throw Error("the broker is down");
  })).transact([](Transaction& tx) { Mailbox::submit(tx, 1); });
  CHECK_THAT(run_cli({"list"}).output, has("plan message"));
  const Manager later(bank.config(), mailbox.library());
  CHECK(mailbox.final_orders(bank.config()) == Orders{1});
  check_no_markers(bank.databases());
}

}  // namespace
}  // namespace flextx::test
