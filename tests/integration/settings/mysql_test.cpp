// Each group holds settings that do not mask each other.
#include <future>
#include <latch>

#include "tests/integration/settings/exercise.hpp"
#include "tests/support/mysql_client.hpp"
#include "tm/engine/engine.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

std::string default_isolation() {
  return is_mariadb() && server_version(Engine::mysql) < 110100 ? "tx_isolation" : "transaction_isolation";
}

// Those that MySQL has too, and then MariaDB's own.
std::string modes(const std::string& common, const std::string& of_mariadb) {
  return "'" + common + (is_mariadb() ? "," + of_mariadb : "") + "'";
}

TEST_CASE("everything works on a MySQL with another dialect and language") {
  ServerShop shop(Engine::mysql);
  const Settings settings(shop.database(),
                          {{"sql_mode", modes("ANSI,TRADITIONAL,NO_BACKSLASH_ESCAPES", "ORACLE")},
                           {"lc_messages", "'fr_FR'"},
                           {"lc_time_names", "'de_DE'"},
                           {"time_zone", "'+12:45'"},
                           {"completion_type", "'CHAIN'"},
                           {"sql_quote_show_create", "0"},
                           {default_isolation(), "'SERIALIZABLE'"}});
  shop.exercise_each_log();
  check_doctor_says(0, "ok      plans", "All is well");
}

TEST_CASE("everything works on a MySQL with odd values and guards against careless statements") {
  ServerShop shop(Engine::mysql);
  Values values{
      {"sql_mode", modes("STRICT_ALL_TABLES,PAD_CHAR_TO_FULL_LENGTH,HIGH_NOT_PRECEDENCE,ONLY_FULL_GROUP_BY,"
                         "NO_UNSIGNED_SUBTRACTION,NO_AUTO_VALUE_ON_ZERO",
                         "EMPTY_STRING_IS_NULL,SIMULTANEOUS_ASSIGNMENT")},
      {"sql_safe_updates", "1"},
      {"sql_auto_is_null", "1"},
      {"autocommit", "0"},
      {"default_storage_engine", "'MyISAM'"},
      {"group_concat_max_len", "4"},
      {"div_precision_increment", "0"},
      {default_isolation(), "'READ-UNCOMMITTED'"},
      {"sql_select_limit", "1"}};
  if (!is_mariadb())
    values.insert(values.begin(), {{"sql_require_primary_key", "1"}, {"xa_detach_on_prepare", "0"}});
  const Settings settings(shop.database(), values);
  shop.exercise_each_log();
  check_doctor_says(0, "sql_select_limit = 1", is_mariadb() ? "EMPTY_STRING_IS_NULL" : "DEFAULT");
}

// A server without a binary log ignores its format.
TEST_CASE("everything works on a MySQL with timeouts and no strictness and a binary log of statements") {
  ServerShop shop(Engine::mysql);
  shop.database().query("ALTER DATABASE CHARACTER SET utf16");
  Values values{{"sql_mode", modes("ANSI_QUOTES", "MSSQL")},
                {"binlog_format", "'STATEMENT'"},
                {"wait_timeout", "9"},
                {"completion_type", "'RELEASE'"},
                {"unique_checks", "0"},
                {"foreign_key_checks", "0"},
                is_mariadb() ? Values::value_type{"max_statement_time", "9"}
                             : Values::value_type{"max_execution_time", "9000"}};
  if (is_mariadb()) values.emplace_back("idle_transaction_timeout", "9");
  const Settings settings(shop.database(), values);
  shop.exercise_each_log();
  check_doctor_says(0, "sql_mode is not strict", "wait_timeout can end a branch");
}

// The server runs init_connect only for users who are not administrators.
TEST_CASE("everything works on a MySQL that changes each new session and text stays text") {
  ServerShop shop(Engine::mysql);
  shop.database().query("CREATE TABLE names (name VARCHAR(9) CHARACTER SET utf8mb4 PRIMARY KEY)");
  const User user(shop.database());
  shop.database().query("GRANT CREATE ON " + shop.database().name() + ".* TO " + user.name());
  shop.database().query("GRANT PROCESS ON *.* TO " + user.name());
  if (is_oracles_client) shop.database().query("GRANT SELECT ON performance_schema.* TO " + user.name());
  shop.url = user.url();
  const Settings settings(shop.database(),
                          {{"init_connect", "'SET NAMES latin1, autocommit = 0, sql_select_limit = 0'"}});
  shop.use({Engine::mysql});
  shop.crash_at("commit");
  CHECK(shop.recovers_fully());
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
  Manager().transact([](Transaction& transaction) {
    transaction.execute("mysql", "INSERT INTO names VALUES (:name)", {{"name", "é"}});
  });
  CHECK(shop.database().query("SELECT HEX(name) FROM names") == Rows{{"C3A9"}});
  check_doctor_says(0, "sql_select_limit = 0", "DEFAULT");

  const Settings collation(shop.database(),
                           {{"init_connect", "'SET collation_connection = utf8mb4_unicode_ci'"}});
  CHECK(Manager().begin().execute("mysql", "SELECT :name = 'ss'", {{"name", "ß"}}).rows ==
        std::vector<Row>{{1}});
}

TEST_CASE("doctor and the error name a MySQL setting that stops all work") {
  const bool has_old_names = default_isolation() == "tx_isolation";
  ServerShop shop(Engine::mysql);
  const auto check_named = [&](const Values& values, const std::string& cause, const std::string& error) {
    const Settings settings(shop.database(), values);
    check_doctor_says(1, cause, "cure");
    Manager manager;
    CHECK_THROWS_WITH(shop.deposit(manager).commit(), has(error));
  };
  check_named({{has_old_names ? "tx_read_only" : "transaction_read_only", "1"}}, "_read_only off",
              "READ ONLY");
  check_named({{"max_prepared_stmt_count", "0"}}, "max_prepared_stmt_count = 0", "max_prepared_stmt_count");
  if (shop.database().number("SELECT @@log_bin") == 1) {
    check_named({{"binlog_format", "'STATEMENT'"}, {default_isolation(), "'READ-COMMITTED'"}},
                "binlog_format = STATEMENT", "BINLOG_FORMAT = STATEMENT");
  }
  CHECK(shop.bank.balances() == shop.bank.everywhere(100));
}

TEST_CASE("a table of flextx's that cannot roll back is refused") {
  ServerShop shop(Engine::mysql);
  shop.use({Engine::mysql});
  REQUIRE(run_cli({"init"}).status == 0);
  shop.database().query("ALTER TABLE flextx_log ENGINE = MyISAM");
  CHECK_THROWS_WITH(Manager(), has("flextx_log uses MyISAM") && has("ENGINE = InnoDB"));
  check_doctor_says(1, "flextx_log uses MyISAM", "ENGINE = InnoDB");
}

// The delay lets each look for its row before any has added one.
TEST_CASE("processes that add their first rows to a table log at one moment do not deadlock") {
  constexpr int processes = 6;
  Bank bank({Engine::mysql}, "", {Engine::mysql});
  const Setting format(Engine::mysql, "binlog_format", GENERATE("'ROW'", "'STATEMENT'"));
  REQUIRE(run_cli({"init"}).status == 0);
  const Proxy slow(Engine::mysql, 10ms);
  bank.configure(Bank::resource("mysql", bank[Engine::mysql].url_at(slow.port())));
  const tm::Settings settings = api::load_config(bank.config());
  std::latch ready(processes);
  const auto write = [&] {
    const auto log = [&] {
      const std::shared_ptr<void> arrival(nullptr, [&](void*) { ready.count_down(); });
      auto opened = tm::open_log(settings);
      opened->begin_incarnation();
      return opened;
    }();
    ready.wait();
    const auto journal = log->plans().journal(tm::PlanStore::JournalKind::sql);
    journal->sync(journal->put({log->incarnation(), 1}, {{0, "plan"}}));
    log->put_note("waits", tm::to_text(log->incarnation()), "note");
  };
  std::vector<std::future<void>> writers(processes);
  for (auto& writer : writers) writer = std::async(std::launch::async, write);
  for (auto& writer : writers) CHECK_NOTHROW(writer.get());
  CHECK(tm::open_log(settings)->plans().read_all().size() == processes);
}

// MariaDB keeps such a branch with its connection. MySQL detaches it, and a lost one would look the same.
TEST_CASE("the decisions of a killed process leave the log while others have branches prepared") {
  ServerShop shop(Engine::mysql);
  const Client other = shop.database().connect();
  const std::string xid = "'" + unique_name() + "'";
  for (const std::string& sql :
       {"XA START " + xid, Bank::deposit_sql(1, 2), "XA END " + xid, "XA PREPARE " + xid})
    other.query(sql);
  shop.crash_at("commit");
  CHECK(shop.recovers_fully());
  CHECK(shop.bank.balances() == shop.bank.everywhere(105));
  other.query("XA ROLLBACK " + xid);
}

}  // namespace
}  // namespace flextx::test
