// MariaDB and MySQL can undo work and go on with the branch. What is left must never commit as if it were
// all.
#include <flextx/flextx.h>

#include <future>

#include "rm_adapters/adapters.hpp"
#include "tests/integration/servers/client_library.hpp"
#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

using Statements = std::vector<std::string>;

const std::string checks_off = "SET unique_checks = 0, foreign_key_checks = 0";
const std::string checks_on = "SET unique_checks = 1, foreign_key_checks = 1";
const std::string first_row = "INSERT INTO transfers VALUES (1)";
const std::string ignored_row = "INSERT IGNORE INTO transfers VALUES (1)";

// Through execute and the native handle, with and without the client hook.
void in_each_way(const std::function<void(Manager&, bool used_this_copy)>& check) {
  for (const bool is_known : {true, false}) {
    const auto library = is_known ? nullptr : std::make_unique<UnknownLibrary>();
    Manager manager;
    for (const bool used_this_copy : {false, true}) {
      CAPTURE(is_tapped(), used_this_copy);
      check(manager, used_this_copy);
    }
  }
}

// Deposits on both servers and runs the statements, with `transfers` empty. True if that has committed.
bool commits(Bank& bank, Manager& manager, bool used_this_copy, const Statements& statements) {
  CAPTURE(statements);
  bank[Engine::mysql].query("TRUNCATE transfers");
  const std::int64_t before = bank.balances().front();
  bool has_committed = true;
  try {
    Transaction transaction = manager.begin();
    transaction.execute("postgres", Bank::deposit_sql(1));
    transaction.execute("mysql", Bank::deposit_sql(1));
    for (const std::string& sql : statements) {
      if (used_this_copy) {
        Client(Engine::mysql, transaction.mysql("mysql")).succeeds(sql);
      } else {
        transaction.execute("mysql", sql);
      }
    }
    transaction.commit();
  } catch (const RolledBack& failure) {
    CHECK_THAT(failure.what(), has("leave unique_checks on") || has("with this client library"));
    has_committed = false;
  }
  CHECK(bank.balances() == bank.everywhere(before + (has_committed ? 1 : 0)));
  CHECK(bank[Engine::mysql].number("SELECT COUNT(*) FROM transfers") == (has_committed ? 1 : 0));
  return has_committed;
}

TEST_CASE("a duplicate key with the checks set off undoes no other work") {
  Bank bank(both_servers);
  const std::vector<Statements> scripts{
      {checks_off, first_row, ignored_row},
      {checks_off, "INSERT IGNORE INTO transfers VALUES (1), (1)", checks_on},
      {"-- a dump\n/*!40014 SET @OLD_UNIQUE_CHECKS=@@UNIQUE_CHECKS, UNIQUE_CHECKS=0 */",
       "/*!40014 SET FOREIGN_KEY_CHECKS=0 */", first_row, ignored_row,
       "/*!40014 SET UNIQUE_CHECKS=@OLD_UNIQUE_CHECKS */"},
      {"SET session_track_system_variables = ''", "set @@session.Unique_Checks = OFF", first_row,
       ignored_row},
  };
  in_each_way([&](Manager& manager, bool used_this_copy) {
    // A SET that flextx cannot see has its effect, and the transaction then rolls back.
    const bool is_harmless = !used_this_copy || is_tapped() || !is_mariadb();
    for (const Statements& script : scripts) {
      CAPTURE(script);
      CHECK(commits(bank, manager, used_this_copy, script) == is_harmless);
    }
    if (used_this_copy)
      CHECK(commits(bank, manager, true, {checks_off, first_row, first_row}) == is_harmless);
  });
}

TEST_CASE("a stored program that turns the checks off cannot leave half of a transaction") {
  Bank bank(both_servers);
  const auto define = [&](const std::string& head, const std::string& body) {
    bank[Engine::mysql].query("CREATE " + head + " BEGIN " + body + "; END");
  };
  const std::string load = checks_off + "; " + first_row + "; " + ignored_row + "; " + checks_on;
  define("PROCEDURE load_all()", load);
  define("PROCEDURE turn_off()", checks_off);
  define("PROCEDURE both_ways()", checks_off + "; " + checks_on);
  define("FUNCTION loaded() RETURNS INT DETERMINISTIC", load + "; RETURN 1");
  define("PROCEDURE fail()", "DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN " + checks_on +
                                 "; RESIGNAL; END; " + checks_off + "; " + first_row + "; " + first_row);
  std::vector<Statements> scripts{{"CALL load_all()"},
                                  {"CALL turn_off()", first_row, ignored_row, checks_on}};
  if (is_mariadb()) {
    const std::string just_for = "SET STATEMENT unique_checks = 0, foreign_key_checks = 0 FOR ";
    scripts.push_back({just_for + first_row, just_for + ignored_row});
  }
  in_each_way([&](Manager& manager, bool used_this_copy) {
    // Only the handle lets a program go on after an error.
    std::vector<Statements> all = scripts;
    if (used_this_copy)
      all.insert(all.end(), {Statements{"CALL fail()"}, Statements{"CALL fail()", checks_on}});
    for (const Statements& script : all) {
      CAPTURE(script);
      CHECK(commits(bank, manager, used_this_copy, script) != is_mariadb());
    }
    commits(bank, manager, used_this_copy, {"SELECT loaded()"});
    CHECK(commits(bank, manager, used_this_copy, {"CALL both_ways()", first_row, ignored_row}));
  });
}

TEST_CASE("a child's savepoint does not hide that a stored program has turned the checks off") {
  Bank bank(both_servers);
  bank[Engine::mysql].query("CREATE PROCEDURE fail() BEGIN " + checks_off + "; SIGNAL SQLSTATE '45000'; END");
  Manager manager;
  Transaction transaction = manager.begin();
  for (const Engine engine : both_servers) transaction.execute(to_string(engine), Bank::deposit_sql(1));
  Transaction child = transaction.child();
  CHECK_THROWS_AS(child.execute("mysql", "CALL fail()"), StatementError);
  child.rollback();
  transaction.execute("mysql", first_row);
  transaction.execute("mysql", ignored_row);
  if (is_mariadb()) {
    CHECK_THROWS_WITH(transaction.commit(), has("leave unique_checks on"));
  } else {
    transaction.commit();
  }
  CHECK(bank.balances() == bank.everywhere(is_mariadb() ? 100 : 101));
}

TEST_CASE("checks that were off before a transaction began undo none of it") {
  const auto library = either_library();
  Bank bank(both_servers);
  const Setting unique(Engine::mysql, "unique_checks", "0");
  const Setting foreign(Engine::mysql, "foreign_key_checks", "0");
  REQUIRE(tx_open() == TX_OK);
  const Client kept = Client::enlisted(Engine::mysql);
  const std::array<std::function<void()>, 3> preludes{
      [] {}, [&] { kept.query(checks_off); },
      [] { REQUIRE(mysql_reset_connection(flextx_mysql("mysql")) == 0); }};
  std::int64_t balance = 100;
  for (const auto& prelude : preludes) {
    bank[Engine::mysql].query("TRUNCATE transfers");
    prelude();
    begin_with_deposit(bank);
    kept.query(first_row);
    kept.query(ignored_row);
    CHECK(tx_commit() == TX_OK);
    CHECK(bank.balances() == bank.everywhere(balance += 5));
  }
}

TEST_CASE("a program that turns off the server's reports of changes gets them turned on again") {
  Bank bank(both_servers);
  bank[Engine::mysql].query("CREATE PROCEDURE load_all() BEGIN " + checks_off + "; " + first_row + "; " +
                            ignored_row + "; END");
  REQUIRE(tx_open() == TX_OK);
  Client::enlisted(Engine::mysql).query("SET session_track_system_variables = ''");
  begin_with_deposit(bank);
  Client::enlisted(Engine::mysql).query("CALL load_all()");
  CHECK(tx_commit() == (is_mariadb() ? TX_ROLLBACK : TX_OK));
  CHECK(bank.balances() == bank.everywhere(is_mariadb() ? 100 : 105));
}

TEST_CASE("a deadlock that a procedure's handler hides rolls the transaction back") {
  Bank bank(both_servers);
  bank[Engine::mysql].query(
      "CREATE PROCEDURE hide() BEGIN DECLARE CONTINUE HANDLER FOR SQLEXCEPTION BEGIN END; " +
      Bank::deposit_sql(1, 2) + "; " + first_row + "; END");
  begin_with_deposit(bank);
  // InnoDB gives up the transaction that has changed less.
  const Client heavier = bank[Engine::mysql].connect();
  heavier.query("BEGIN");
  heavier.query("UPDATE accounts SET balance = 0 WHERE id > 1");
  auto waiting = std::async(std::launch::async, [&] { return heavier.succeeds(Bank::deposit_sql(1)); });
  REQUIRE(await_lock_waits(bank[Engine::mysql]));
  Client::enlisted(Engine::mysql).query("CALL hide()");
  Client::enlisted(Engine::mysql).succeeds(ignored_row);
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK(waiting.get());
  heavier.query("ROLLBACK");
  CHECK(bank.balances() == bank.everywhere(100));
  CHECK(bank[Engine::mysql].number("SELECT COUNT(*) FROM transfers") == 0);
}

TEST_CASE("with an unknown client library an ignored lock wait timeout still rolls the transaction back") {
  const UnknownLibrary library;
  const bool is_privileged = GENERATE(true, false);
  CAPTURE(is_privileged);
  Bank bank(both_servers);
  const User user(bank[Engine::mysql]);
  reroute(bank, Engine::mysql, is_privileged ? bank[Engine::mysql].url() : user.url(),
          "[timeouts]\nlock = \"1s\"\n");
  const Client holder = bank[Engine::mysql].connect();
  holder.query("BEGIN");
  holder.query(Bank::deposit_sql(1, 2));
  const auto time_out = [](const Client& client) {
    CHECK_FALSE(client.succeeds(Bank::deposit_sql(1, 2)));
    client.query("SELECT 1");
  };
  begin_with_deposit(bank);
  time_out(Client::enlisted(Engine::mysql));
  CHECK(tx_commit() == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has("Lock wait timeout"));
  CHECK(bank.balances() == bank.everywhere(100));
  begin_with_deposit(bank);
  CHECK(tx_commit() == TX_OK);
  CHECK(tx_close() == TX_OK);

  // A child's rollback takes the timeout with it.
  Manager manager;
  Transaction transaction = manager.begin();
  transaction.execute("mysql", Bank::deposit_sql(1));
  Transaction child = transaction.child();
  time_out({Engine::mysql, child.mysql("mysql")});
  CHECK_THROWS_AS(child.commit(), RolledBack);
  transaction.commit();
  CHECK(bank.balances() == std::vector<std::int64_t>{105, 106});
}

TEST_CASE("doctor says what flextx cannot see with an unknown client library") {
  const auto library = either_library();
  const Bank bank({Engine::mysql});
  const auto session = rm::mysql::make_session(bank.databases().front().url(), {});
  const auto findings = session->capabilities().checks->diagnose();
  const auto finding = std::ranges::find(findings, "client library", &xa::Finding::check);
  REQUIRE(finding != findings.end());
  using enum xa::Finding::Level;
  CHECK(finding->level == (is_tapped() ? ok : (is_mariadb() ? fault : advice)));
}

}  // namespace
}  // namespace flextx::test
