// What a prepared branch has locked, and who waits for it.
#include "tm/engine/admin/locks.hpp"

#include <future>

#include "base/text.hpp"
#include "rm_adapters/mysql/detached.hpp"
#include "rm_adapters/postgres/prepared.hpp"
#include "tests/integration/operations/wreck.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

// A server's branches, prepared by hand, and the sessions that wait for them.
class LockScene {
 public:
  explicit LockScene(Engine engine) : bank({engine}), database(bank[engine]) {}
  // The waiters end when the branches have.
  ~LockScene() {
    for (const xa::Xid& xid : prepared_) database.finish_by_hand(xid, false);
  }

  xa::Xid prepare(const Words& statements) {
    const xa::Xid xid(7, unique_name(), "b");
    const bool is_postgres = database.engine() == Engine::postgres;
    const std::string name = is_postgres ? "'" + rm::postgres::to_gid(xid) + "'" : rm::mysql::to_sql(xid);
    const Client client = database.connect();
    client.query(is_postgres ? "BEGIN" : "XA START " + name);
    for (const std::string& sql : statements) client.query(sql);
    if (!is_postgres) client.query("XA END " + name);
    client.query((is_postgres ? "PREPARE TRANSACTION " : "XA PREPARE ") + name);
    return prepared_.emplace_back(xid);
  }

  // Returns once the statement waits.
  void block(const std::string& sql) {
    waiters_.push_back(std::async(std::launch::async, [this, sql] { database.connect().succeeds(sql); }));
    const std::string count = database.engine() == Engine::postgres
                                  ? "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' "
                                    "AND datname = current_database()"
                                  : "SELECT COUNT(*) FROM information_schema.processlist WHERE db = "
                                    "DATABASE() AND info LIKE 'UPDATE%'";
    REQUIRE(eventually([&] { return database.number(count) == std::ssize(waiters_); }));
  }

  xa::BranchLocks locks_of(const xa::Xid& xid) const {
    using tm::admin::Item;
    tm::Engine engine(api::load_config(bank.config()), base::no_diagnostics);
    const std::string name = to_string(database.engine());
    const Item item{.branches = {{name, Item::Branch::State::prepared, xid}}};
    return tm::admin::locks_of(engine.coordinator(), item).at(name);
  }

  Bank bank;
  Database& database;

 private:
  std::vector<xa::Xid> prepared_;
  std::vector<std::future<void>> waiters_;
};

std::string as_lines(const Words& lines) { return base::join(lines, "\n"); }

// Its transaction ids and multixact ids could otherwise meet by chance, which one test brings about.
void keep_ids_apart(const Database& database) {
  const Client client = database.connect();
  while (client.number("SELECT mxid_age((txid_current() % 4294967296)::text::xid)") > 0) continue;
}

TEST_CASE("PostgreSQL's locks and waiters are told apart by prepared branch, down to rows") {
  LockScene scene(Engine::postgres);
  keep_ids_apart(scene.database);
  const xa::Xid first = scene.prepare({Bank::deposit_sql(1, 3), "SELECT pg_advisory_xact_lock(-42)",
                                       "SELECT 1 FROM accounts WHERE id = 5 FOR UPDATE"});
  const xa::Xid second = scene.prepare({Bank::deposit_sql(1, 7), "SELECT 1 FROM transfers"});
  scene.block(Bank::deposit_sql(111, 3));
  scene.block(Bank::deposit_sql(222, 3));
  scene.block(Bank::deposit_sql(333, 7));
  scene.block("TRUNCATE transfers");

  const xa::BranchLocks locks = scene.locks_of(first);
  CHECK(locks.held ==
        Words{"advisory lock -42 (ExclusiveLock)", "table public.accounts (RowExclusiveLock, RowShareLock)",
              "row of public.accounts with (id) = (3)", "row of public.accounts with (id) = (5)"});
  REQUIRE(locks.waiters.size() == 2);
  CHECK_THAT(locks.waiters[0], has(Bank::deposit_sql(111, 3)) && !has("behind"));
  CHECK_THAT(locks.waiters[1], has(Bank::deposit_sql(222, 3)) && has("behind process"));
  CHECK_THAT(locks.unseen, has("rows that it inserted"));

  const xa::BranchLocks others = scene.locks_of(second);
  CHECK(others.held == Words{"table public.accounts (RowExclusiveLock)",
                             "table public.transfers (AccessShareLock)",
                             "row of public.accounts with (id) = (7)"});
  CHECK(others.waiters.size() == 2);
  CHECK_THAT(as_lines(others.waiters), has(Bank::deposit_sql(333, 7)) && has("TRUNCATE"));
  CHECK(scene.locks_of(xa::Xid(7, "gone", "b")).unseen == "it is no longer prepared");
}

TEST_CASE("the search for PostgreSQL's locked rows is bounded, and takes any name") {
  LockScene scene(Engine::postgres);
  const std::string odd = "\"a'; \"\"b\x1b\"";
  scene.database.query("CREATE TABLE " + odd + " (\"x y\" text, n int, PRIMARY KEY (n, \"x y\"))");
  scene.database.query("INSERT INTO " + odd + " VALUES ('k', 1)");
  keep_ids_apart(scene.database);
  const xa::BranchLocks many = scene.locks_of(scene.prepare({"UPDATE accounts SET balance = 0"}));
  CHECK(many.held.size() == 22);
  CHECK(many.held.back() == "and more rows");

  CHECK(scene.locks_of(scene.prepare({"DELETE FROM " + odd})).held.back() ==
        R"(row of public."a'; ""b " with (n, "x y") = (1,k))");

  const xa::BranchLocks closed = scene.locks_of(scene.prepare({"DELETE FROM transfers", "LOCK transfers"}));
  CHECK(closed.held == Words{"table public.transfers (AccessExclusiveLock, RowExclusiveLock)"});
  CHECK_THAT(closed.unseen, has("the rows of public.transfers were not searched"));
}

TEST_CASE("a large table is not searched, and the operator is given the query", "[.]") {
  LockScene scene(Engine::postgres);
  scene.database.query(
      "CREATE TABLE large WITH (fillfactor = 10) AS SELECT n, repeat('x', 1000) FROM generate_series(1, "
      "9000) n");
  keep_ids_apart(scene.database);
  const std::string unseen = scene.locks_of(scene.prepare({"DELETE FROM large WHERE n = 1"})).unseen;
  const std::size_t start = unseen.find("SELECT");
  REQUIRE_THAT(unseen, has("larger than 64 MB"));
  CHECK(scene.database.query(unseen.substr(start, unseen.rfind(')') - start)) == Rows{{"(0,1)"}});
}

TEST_CASE("a branch's locks are found after its server has crashed", "[.]") {
  const Engine engine = GENERATE(Engine::postgres, Engine::mysql);
  LockScene scene(engine);
  if (engine == Engine::postgres) keep_ids_apart(scene.database);
  const xa::Xid xid = scene.prepare({Bank::deposit_sql(1, 3)});
  if (engine == Engine::postgres) scene.prepare({Bank::deposit_sql(1, 4), "DELETE FROM transfers"});
  crash_server(engine);
  start_server(engine);
  scene.block(Bank::deposit_sql(111, 3));
  xa::BranchLocks locks;
  REQUIRE(eventually([&] { return (locks = scene.locks_of(xid)).waiters.size() == 1; }));
  CHECK_THAT(as_lines(locks.held), has("(3)") && !has("(4)") && !has("transfers"));
}

// It takes as many multixacts as the server has had transactions.
TEST_CASE("a multixact that bears a branch's number is not taken for that branch", "[.]") {
  LockScene scene(Engine::postgres);
  const xa::Xid xid = scene.prepare({Bank::deposit_sql(1, 3)});
  const std::string txid = scene.database.query(
      "SELECT transaction FROM pg_prepared_xacts WHERE database = current_database()")[0][0];
  scene.prepare({"SELECT 1 FROM accounts WHERE id = 9 FOR SHARE"});
  const Client client = scene.database.connect();
  while (client.number("SELECT mxid_age('" + txid + "')") < 1)
    client.query("SELECT 1 FROM accounts WHERE id = 9 FOR SHARE");
  REQUIRE(client.number("SELECT count(*) FROM accounts WHERE xmax = '" + txid + "'") == 2);
  const xa::BranchLocks locks = scene.locks_of(xid);
  CHECK(locks.held == Words{"table public.accounts (RowExclusiveLock)"});
  CHECK_THAT(locks.unseen, has("may bear the same number"));
}

TEST_CASE("InnoDB's locks are called a branch's only while no other branch is prepared") {
  LockScene scene(Engine::mysql);
  const bool has_strangers =
      !scene.database.query("XA RECOVER").empty() ||
      scene.database.query("SHOW ENGINE INNODB STATUS")[0][2].find("(PREPARED)") != std::string::npos;
  const xa::Xid first = scene.prepare({Bank::deposit_sql(1, 3)});
  scene.block(Bank::deposit_sql(111, 3));
  xa::BranchLocks locks;
  if (!has_strangers) {
    REQUIRE(eventually([&] { return !(locks = scene.locks_of(first)).waiters.empty(); }));
    CHECK_THAT(as_lines(locks.held), has("rows changed: 1") && has("row of " + scene.database.name() +
                                                                   ".accounts with (3) in index PRIMARY (X"));
    CHECK_THAT(as_lines(locks.waiters), has("connection ") && has(Bank::deposit_sql(111, 3)));
  }

  // A branch that has changed nothing may have no InnoDB transaction, and must not be given the other's.
  const xa::Xid reader = scene.prepare({"SELECT 1"});
  for (const xa::Xid& xid : {reader, first}) {
    REQUIRE(
        eventually([&] { return (locks = scene.locks_of(xid)).unseen.find("UPDATE") != std::string::npos; }));
    CHECK((locks.held.empty() && locks.waiters.empty()));
    CHECK_THAT(locks.unseen, has("does not tell which transaction has which XID") && has(".accounts"));
  }
}

TEST_CASE("a user who may not see InnoDB's locks is told the grant") {
  LockScene scene(Engine::mysql);
  const xa::Xid xid = scene.prepare({Bank::deposit_sql(1, 3)});
  const std::string user = unique_name();
  scene.database.query("CREATE USER " + user + " IDENTIFIED BY 'secret'");
  const std::shared_ptr<void> drops(nullptr, [&](void*) { scene.database.query("DROP USER " + user); });
  scene.database.query("GRANT ALL ON " + scene.database.name() + ".* TO " + user);
  if (!is_mariadb()) scene.database.query("GRANT XA_RECOVER_ADMIN ON *.* TO " + user);
  scene.bank.configure(Bank::resource("mysql", scene.database.url_as(user, "secret")));
  CHECK_THAT(scene.locks_of(xid).unseen, has("the user needs PROCESS ON *.*"));
}

TEST_CASE("the locks of a dead program's transaction and of a plan's prepared step are found") {
  Wreck wreck(false);
  const auto held_by_first = [&](const std::string& name) {
    tm::Engine engine(api::load_config(wreck.bank.config()), base::no_diagnostics);
    for (const tm::admin::Item& item : tm::admin::look(engine.coordinator()).items) {
      const auto locks = tm::admin::locks_of(engine.coordinator(), item);
      if (locks.contains(name)) return as_lines(locks.at(name).held);
    }
    return std::string();
  };
  CHECK_THAT(held_by_first("postgres"), has("table public.accounts"));

  Manager manager;
  PlanBuilder plan("held");
  plan.add(Step("note").resource("postgres").run("DELETE FROM transfers"));
  plan.add(Step("gate").resource("postgres").after_success("note").run("SELECT 1 FROM gate").retry({5, 1h}));
  run_to_the_gate(manager, plan.build());
  CHECK(eventually([&] { return held_by_first("note") == "table public.transfers (RowExclusiveLock)"; }));
}

}  // namespace
}  // namespace flextx::test
