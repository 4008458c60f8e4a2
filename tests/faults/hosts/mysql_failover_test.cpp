// A MySQL or MariaDB primary is lost or demoted, and its semi-synchronous replica takes its place.
#include <flextx/flextx.hpp>
#include <iostream>

#include "rm_adapters/mysql/detached.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/mysql_pair.hpp"
#include "tests/support/proxy.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {
namespace {
namespace mysql_failover {

void move_five(Manager& manager, const std::string& kind = "transfer", const std::string& primary = "") {
  if (kind == "batch") {
    Batch batch;
    batch.add("postgres", Bank::deposit_sql(-5));
    batch.add("mysql", Bank::deposit_sql(5));
    manager.commit(batch);
    return;
  }
  std::optional<Client> own;
  Transaction transaction = manager.begin();
  if (kind == "adopted") {
    own.emplace(Engine::mysql, primary).query("SET autocommit = 0");
    transaction.enlist("mysql", static_cast<MYSQL*>(own->handle()));
  }
  if (kind != "lone") transaction.execute("postgres", Bank::deposit_sql(-5));
  transaction.execute("mysql", Bank::deposit_sql(kind == "unchanged" ? 0 : 5));
  transaction.commit();
}

// Moves 5 from PostgreSQL to MySQL, and prints what it is told.
const Role payer_role("payer", [](const Words& arguments) {
  try {
    Manager manager;
    move_five(manager, arguments.at(0), arguments.at(1));
    std::cout << "committed" << std::flush;
  } catch (const RolledBack&) {
    std::cout << "rolled back";
  } catch (const Error& error) {
    std::cerr << error.what() << '\n';
  }
});

struct Setup {
  const char* name;
  Protocols protocols;
  const char* kind = "transfer";
};

const Setup log_directory{"a log directory", {}};
const Setup log_in_postgres{"the log in PostgreSQL", {Engine::postgres}};
const Setup log_in_mysql{"the log in MySQL", {Engine::mysql}};
const Setup lone_writer{"one phase", {}, "lone"};
const Setup unchanged_rows{"a branch that changes no row", {}, "unchanged"};

// How far a request gets before the primary is lost.
enum class Reach { nowhere, primary, replica };

struct Step {
  const char* text;
  int occurrence = 1;
  Reach reach = Reach::nowhere;
  const char* after = "";  // occurrences count from the first request that has this text
};

// One account in PostgreSQL and one on the pair.
class Books {
 public:
  explicit Books(MysqlPair& pair, const Setup& setup = log_directory)
      : pair_(pair), setup_(setup), bank_({Engine::postgres}, "", setup.protocols) {
    pair.primary().query("CREATE TABLE IF NOT EXISTS accounts (id INT PRIMARY KEY, balance BIGINT)");
    pair.primary().query("REPLACE INTO accounts VALUES (1, 100)");
    use(pair.url());
    REQUIRE(run_cli({"init"}).status == 0);
  }

  void use(const std::string& url, const std::string& delivery = "0s") {
    bank_.configure(Bank::resource("postgres", bank_[Engine::postgres].url()) + Bank::resource("mysql", url) +
                    "[timeouts]\ndelivery = '" + delivery + "'\n");
  }

  // Runs a payer up to that step, and cuts it off from the primary. False if the step never came.
  bool pay_until(const Step& step) {
    way_.emplace(pair_.port(pair_.primary_host()),
                 [this, step, left = step.occurrence, counts = false](const std::string& request) mutable {
                   if (has_come_ && step.reach != Reach::primary)
                     return has_gone_on_ = true, Proxy::Action::cut;
                   counts = counts || request.find(step.after) != std::string::npos;
                   if (!counts || request.find(step.text) == std::string::npos || --left != 0)
                     return Proxy::Action::pass;
                   if (step.reach == Reach::primary) pair_.replica().query("STOP REPLICA IO_THREAD");
                   has_come_ = true;
                   has_gone_on_ = step.reach == Reach::nowhere;
                   if (step.reach == Reach::primary) return Proxy::Action::pass;
                   return step.reach == Reach::nowhere ? Proxy::Action::cut : Proxy::Action::lose_reply;
                 });
    use(MysqlPair::url_at({way_->port(), pair_.port(pair_.replica_host())}), "120s");
    payer_.emplace(Words{std::filesystem::canonical("/proc/self/exe")} +
                   payer_role.command({setup_.kind, MysqlPair::url_at({way_->port()})}));
    const Client primary = pair_.primary();
    const std::string waiters =
        pair_.in_dialect("SHOW GLOBAL STATUS LIKE 'Rpl_semi_sync_source_wait_sessions'");
    REQUIRE(eventually([&] {
      return has_gone_on_ || !payer_->is_running() ||
             (has_come_ && step.reach == Reach::primary && primary.query(waiters).at(0).at(1) != "0");
    }));
    return has_come_;
  }
  Process& payer() { return payer_.value(); }

  // The decision is in the log, and the pair's branch is prepared.
  void crash_after_decision() {
    REQUIRE(pay_until({"XA COMMIT"}));
    payer().kill();
    use(pair_.url());
  }

  std::int64_t taken() const { return 100 - bank_.balances().front(); }
  std::int64_t given() const { return pair_.primary().number("SELECT balance FROM accounts") - 100; }

  void check_recovery_finishes() const {
    Ran last{};
    const bool is_settled = eventually([&] {
      last = run_cli({"recover"});
      return last.status == 0 && pair_.primary().query("XA RECOVER").empty() && bank_.prepared_count() == 0 &&
             decisions() == 0;
    });
    CAPTURE(last.output, last.errors);
    CHECK(is_settled);
  }

  void check_recovery_waits(const std::string& reason) const {
    const Ran recovery = run_cli({"recover"});
    CHECK(recovery.status != 0);
    CHECK_THAT(recovery.output + recovery.errors, has(reason));
    if (setup_.protocols.log_host != Engine::mysql) CHECK(decisions() == 1);
  }

 private:
  std::size_t decisions() const {
    if (!setup_.protocols.log_host) return bank_.run_files();
    const Client log =
        setup_.protocols.log_host == Engine::mysql ? pair_.primary() : bank_.databases().front().connect();
    return log.query("SELECT id FROM flextx_log WHERE id LIKE '%/decision/%'").size();
  }

  MysqlPair& pair_;
  Setup setup_;
  Bank bank_;
  std::atomic<bool> has_come_ = false;
  std::atomic<bool> has_gone_on_ = false;
  std::optional<Proxy> way_;
  std::optional<Process> payer_;
};

// False if the step never came.
bool fail_over_at(MysqlPair& pair, const Setup& setup, const Step& step, bool payer_dies) {
  CAPTURE(setup.name, step.text, step.occurrence, step.reach, payer_dies);
  Books books(pair, setup);
  if (!books.pay_until(step)) return false;
  if (payer_dies) books.payer().kill();
  pair.fail_over();
  books.payer().wait();
  const std::string told = books.payer().output();
  CAPTURE(told, books.payer().errors());
  books.use(pair.url());
  books.check_recovery_finishes();

  const std::string kind = setup.kind;
  const std::int64_t moved = kind == "lone" ? books.given() : books.taken();
  CHECK((moved == 0 || moved == 5));
  if (!told.empty()) CHECK(moved == (told == "committed" ? 5 : 0));
  if (kind == "transfer") CHECK(books.given() == moved);
  return true;
}

void fail_over_at_each_step(const Setup& setup) {
  MysqlPair pair(unique_name());
  int failovers = 0;
  for (const char* const text : {"UPDATE accounts", "XA PREPARE", "INSERT", "COMMIT", "DELETE"}) {
    for (const Reach reach : {Reach::nowhere, Reach::primary, Reach::replica}) {
      for (const bool payer_dies : {false, true}) {
        for (int n = 1; fail_over_at(pair, setup, {text, n, reach}, payer_dies); ++n) ++failovers;
      }
    }
  }
  CHECK(failovers >= 12);
  std::cout << "With " << setup.name << ", there were " << failovers << " failovers\n" << std::flush;
}

// Sets a variable of one server for as long as it lives.
class Global {
 public:
  Global(Client server, std::string name, const std::string& value)
      : server_(std::move(server)),
        name_(std::move(name)),
        before_(server_.query("SELECT @@GLOBAL." + name_).at(0).at(0)) {
    server_.query("SET GLOBAL " + name_ + " = " + value);
  }
  ~Global() { server_.succeeds("SET GLOBAL " + name_ + " = " + before_); }
  Global(const Global&) = delete;
  Global& operator=(const Global&) = delete;

 private:
  Client server_;
  std::string name_;
  std::string before_;
};

void check_doctor(MysqlPair& pair) {
  const Books books(pair);
  const Ran healthy = run_cli({"doctor"});
  CHECK_THAT(healthy.output, has("wait for a replica") && has("a replica that can be promoted"));
  CHECK(healthy.status == 0);

  const std::string timeout = pair.in_dialect("rpl_semi_sync_source_timeout");
  const Global impatient(pair.primary(), timeout, "10000");
  const Global future(pair.replica(), pair.in_dialect("rpl_semi_sync_source_wait_point"), "AFTER_COMMIT");
  const Global alone(
      pair.replica(),
      pair.is_mariadb() ? "rpl_semi_sync_master_wait_no_slave" : "rpl_semi_sync_source_wait_no_replica",
      "OFF");
  const Global writable(pair.replica(), "read_only", "OFF");
  const Ran ailing = run_cli({"doctor"});
  CHECK(ailing.status == 1);
  CHECK_THAT(ailing.output, has("asynchronous after 10000 ms") && has("set " + timeout) &&
                                has("wait_point = AFTER_SYNC") && has("as soon as the replica is away") &&
                                has(std::to_string(pair.port(pair.replica_host())) + ": it takes writes"));
}

// The user may write in spite of read_only, or not.
void check_switchover(MysqlPair& pair, const std::string& user, const Setup& setup) {
  CAPTURE(user, setup.name);
  Books books(pair, setup);
  const std::string url = MysqlPair::url_at({pair.port(0), pair.port(1)}, user);
  books.use(url, "120s");
  Manager manager;
  move_five(manager);
  rm::mysql::Connection stuck(url, {.lock_wait = 1h});
  stuck.open();
  Transaction open = manager.begin();
  open.execute("postgres", Bank::deposit_sql(-5));
  open.execute("mysql", Bank::deposit_sql(5));

  const Client old = pair.primary();
  old.query("SET GLOBAL read_only = ON");
  old.query(pair.in_dialect("SET GLOBAL rpl_semi_sync_source_enabled = OFF"));
  pair.drain_replica();
  pair.promote();
  CHECK_THROWS_AS(open.commit(), RolledBack);
  CHECK(eventually([&] {
    try {
      return move_five(manager), true;
    } catch (const RolledBack&) {
      return false;
    }
  }));
  CHECK(books.taken() == 10);
  CHECK(books.given() == 10);
  CHECK(old.number("SELECT balance FROM accounts") == 105);

  // A session is ended where it is, and the dump tools go where the primary is.
  old.query("BEGIN");
  old.query("SELECT * FROM accounts FOR UPDATE");
  stuck.send("SELECT * FROM accounts LOCK IN SHARE MODE");
  const std::string session =
      "SELECT 1 FROM information_schema.processlist WHERE id = " + std::to_string(stuck.id().number);
  REQUIRE(eventually([&] { return !old.query(session + " AND info IS NOT NULL").empty(); }));
  stuck.interrupt()();
  CHECK(eventually([&] { return old.query(session).empty(); }));
  stuck.open();
  CHECK_THAT(stuck.address().for_client("mysqldump", pair.is_mariadb(), false, {}).arguments,
             Catch::Matchers::VectorContains("--port=" + std::to_string(pair.port(pair.primary_host()))));

  // A process that knows the primary stays with it, and a new one will not guess.
  old.query("ROLLBACK");
  old.query("SET GLOBAL read_only = OFF");
  stuck.open();
  CHECK(stuck.host() == pair.primary_host());
  const Ran confused = run_cli({"recover"});
  CHECK(confused.status != 0);
  CHECK_THAT(confused.output + confused.errors, has("more than one host takes writes"));
  pair.rebuild_replica();
}

// The replica has acknowledged all of the work, and applied none of it.
void check_unapplied_relay_log(MysqlPair& pair, const Setup& setup) {
  CAPTURE(setup.name);
  Books books(pair, setup);
  const Client follower = pair.replica();
  REQUIRE(eventually([&] { return follower.succeeds("SELECT 1 FROM flextx_votes"); }));
  follower.query("STOP REPLICA SQL_THREAD");
  if (setup.protocols.log_host == Engine::mysql) {
    REQUIRE(books.pay_until({"ONE PHASE", 1, Reach::replica, "UPDATE accounts"}));
    books.payer().kill();
  } else {
    books.crash_after_decision();
  }
  pair.kill_primary();
  follower.query("SET GLOBAL read_only = OFF");
  const std::string alone = MysqlPair::url_at({pair.port(pair.replica_host())});
  for (const std::string& url : {alone, pair.url()}) {
    books.use(url);
    books.check_recovery_waits("has not applied its relay log");
  }
  follower.query("START REPLICA SQL_THREAD");
  for (const std::string& url : {pair.url(), alone}) {
    // A last participant leaves no branch for the applier to hold.
    if (url == alone && setup.protocols.log_host == Engine::mysql) continue;
    books.use(url);
    REQUIRE(eventually([&] {
      const Ran recovery = run_cli({"recover"});
      return (recovery.output + recovery.errors).find("is still a replica") != std::string::npos;
    }));
  }
  pair.drain_replica();
  pair.promote();
  books.check_recovery_finishes();
  CHECK(books.taken() == 5);
  CHECK(books.given() == 5);
  pair.rebuild_replica();
}

// Has the primary give up on its replica.
void fall_back_to_asynchronous(const MysqlPair& pair) {
  pair.replica().query("STOP REPLICA IO_THREAD");
  pair.primary().query(pair.in_dialect("SET GLOBAL rpl_semi_sync_source_timeout = 1"));
  pair.primary().query("REPLACE INTO accounts VALUES (1, 99), (1, 100)");
}

void check_loss_is_reported(MysqlPair& pair, const std::function<void()>& weaken,
                            const Setup& setup = log_directory) {
  Books books(pair, setup);
  weaken();
  books.crash_after_decision();
  pair.kill_primary();
  pair.drain_replica();
  pair.promote();
  const Ran recovery = run_cli({"recover"});
  CHECK(recovery.status != 0);
  CHECK_THAT(recovery.output + recovery.errors, has("a failover has lost a prepared branch"));
  CHECK_THAT(run_cli({"list"}).output, has("heuristic") && has("rolled back"));
  CHECK(books.taken() == 5);
  CHECK(books.given() == 0);
}

// One case, since making a pair takes as long as several failovers.
TEST_CASE("in containers transfers stay whole through MySQL failovers and a visible loss is reported") {
  MysqlPair pair(unique_name());
  check_doctor(pair);
  check_unapplied_relay_log(pair, log_in_postgres);
  check_switchover(pair, "flextx", log_directory);
  check_loss_is_reported(pair, [&] { fall_back_to_asynchronous(pair); });
}

TEST_CASE("in containers a transfer stays whole with a MySQL failover at each step and a log directory",
          "[.]") {
  for (const Setup& setup : {log_directory, lone_writer, unchanged_rows}) {
    DYNAMIC_SECTION(setup.name) { fail_over_at_each_step(setup); }
  }
}

TEST_CASE("in containers a transfer stays whole with a MySQL failover at each step and a table log", "[.]") {
  for (const Setup& setup : {log_in_mysql, log_in_postgres}) {
    DYNAMIC_SECTION(setup.name) { fail_over_at_each_step(setup); }
  }
}

TEST_CASE("in containers a log in MySQL is not read before the relay log has been applied", "[.]") {
  MysqlPair pair(unique_name());
  for (const Setup& setup : {log_in_mysql, log_directory}) check_unapplied_relay_log(pair, setup);
}

TEST_CASE("in containers any user leaves a demoted MySQL primary with either log", "[.]") {
  MysqlPair pair(unique_name());
  for (const char* const user : {"app", "flextx"}) {
    for (const Setup& setup : {log_directory, log_in_mysql}) check_switchover(pair, user, setup);
  }
}

TEST_CASE(
    "in containers a commit on a demoted MySQL primary counts for nothing, also with one host in the URL",
    "[.]") {
  MysqlPair pair(unique_name());
  Books books(pair);
  bool is_demoted = false;
  const Proxy way(pair.port(pair.primary_host()), [&](const std::string& request) {
    if (request.find("XA COMMIT") == std::string::npos || std::exchange(is_demoted, true))
      return Proxy::Action::pass;
    pair.primary().query("SET GLOBAL read_only = ON");
    pair.primary().query(pair.in_dialect("SET GLOBAL rpl_semi_sync_source_enabled = OFF"));
    pair.drain_replica();
    pair.promote();
    return Proxy::Action::pass;
  });
  books.use(MysqlPair::url_at({way.port()}, "flextx"));
  {
    Manager manager;
    move_five(manager);
  }
  books.use(MysqlPair::url_at({pair.port(pair.primary_host())}));
  books.check_recovery_finishes();
  CHECK(books.taken() == 5);
  CHECK(books.given() == 5);
}

// It has had a failover of its own, between servers with the same ids, and has more transactions behind it.
TEST_CASE("in containers a stranger that looks like a MySQL successor is refused", "[.]") {
  MysqlPair pair(unique_name());
  MysqlPair strangers(unique_name());
  {
    const Books theirs(strangers);
    Manager manager;
    for (int i = 0; i < 30; ++i) move_five(manager);
  }
  strangers.fail_over();
  Books books(pair);
  books.crash_after_decision();
  pair.fail_over();
  books.use(strangers.url());
  books.check_recovery_waits("is not shown to have been its replica");
  books.use(pair.url());
  books.check_recovery_finishes();
  CHECK(books.given() == 5);
}

TEST_CASE("in containers a batch and an application's own connection survive a MySQL failover", "[.]") {
  const Setup setup{"a log directory", {}, GENERATE("batch", "adopted")};
  CAPTURE(setup.kind);
  MysqlPair pair(unique_name());
  {
    Books books(pair, setup);
    books.crash_after_decision();
    pair.fail_over();
    books.check_recovery_finishes();
    CHECK(books.given() == 5);
  }
  check_loss_is_reported(pair, [&] { fall_back_to_asynchronous(pair); }, setup);
}

TEST_CASE("in containers a lost MySQL primary that is rebuilt as a replica is not believed", "[.]") {
  MysqlPair pair(unique_name());
  Books books(pair);
  books.crash_after_decision();
  pair.fail_over();
  // As one that lags behind, it does not list a branch that the primary has prepared.
  const Client rebuilt = pair.replica();
  rebuilt.query("STOP REPLICA");
  const std::vector<std::string> row = rebuilt.query("XA RECOVER").at(0);
  const std::size_t gtrid_size = std::stoul(row.at(1));
  rebuilt.query("XA ROLLBACK " + rm::mysql::to_sql({std::stol(row.at(0)), row.at(3).substr(0, gtrid_size),
                                                    row.at(3).substr(gtrid_size)}));
  books.use(MysqlPair::url_at({pair.port(pair.replica_host())}));
  books.check_recovery_waits("this one is read-only");
}

TEST_CASE("in containers a MySQL branch is finished two failovers later", "[.]") {
  MysqlPair pair(unique_name());
  Books books(pair);
  books.crash_after_decision();
  for (int failovers = GENERATE(2, 3); failovers > 0; --failovers) pair.fail_over();
  books.check_recovery_finishes();
  CHECK(books.given() == 5);
}

TEST_CASE("in containers MySQL loses a finished commit unseen once it has fallen back to asynchronous",
          "[.]") {
  MysqlPair pair(unique_name());
  const Books books(pair);
  fall_back_to_asynchronous(pair);
  {
    Manager manager;
    move_five(manager);
  }
  pair.fail_over();
  books.check_recovery_finishes();
  CHECK(books.taken() == 5);
  CHECK(books.given() == 0);
}

TEST_CASE("in containers only MariaDB loses a prepare when its wait point is AFTER_COMMIT", "[.]") {
  MysqlPair pair(unique_name());
  pair.primary().query(pair.in_dialect("SET GLOBAL rpl_semi_sync_source_wait_point = AFTER_COMMIT"));
  if (!pair.is_mariadb()) {
    CHECK(fail_over_at(pair, log_directory, {"XA PREPARE", 1, Reach::primary}, false));
    return;
  }
  check_loss_is_reported(pair, [&] {
    Manager manager;
    manager.begin().execute("mysql", "SELECT 1");
    pair.replica().query("STOP REPLICA IO_THREAD");
  });
}

}  // namespace mysql_failover
}  // namespace
}  // namespace flextx::test
