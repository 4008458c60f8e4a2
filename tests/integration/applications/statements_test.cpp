#include <numeric>

#include "tests/integration/applications/helpers.hpp"

namespace flextx::test {
namespace {

using namespace std::chrono;

TEST_CASE("fields are found by name, and a wrong or doubled name is an error") {
  const Bank bank({Engine::sqlite});
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  int sum = 0;
  for (const RowView row : tx.execute("sqlite", "SELECT id, balance FROM accounts WHERE id < 3"))
    sum += row["balance"].as<int>() + row[0].as<int>();
  CHECK(sum == 203);
  const RowView row = tx.execute("sqlite", "SELECT 1 AS a, 2 AS b, 3 AS b").one();
  CHECK(row["a"] == 1);
  CHECK_THROWS_WITH(row["b"], has("more than one column named 'b'"));
  CHECK_THROWS_WITH(row["c"], has("the result has a, b, b"));
  CHECK_THROWS_WITH(row[3], has("no column 3"));
  CHECK_THROWS_WITH(tx.execute("sqlite", "SELECT id FROM accounts").one(), "expected 1 row, got 64");
}

TEST_CASE("as() converts where nothing is lost, and refuses the rest") {
  CHECK(Value(Decimal("12.00")).as<int>() == 12);
  CHECK(Value("18446744073709551615").as<std::uint64_t>() == UINT64_MAX);
  CHECK(Value(3.0).as<short>() == 3);
  CHECK(Value(7).as<double>() == 7);
  CHECK(Value(7).as<std::string>() == "7");
  CHECK(Value(0.1).as<Decimal>().text() == "0.1");
  CHECK(Value(true).as<bool>());
  CHECK(Value().as<std::optional<int>>() == std::nullopt);
  CHECK(Value(5).as<std::optional<int>>() == 5);
  CHECK_THROWS_WITH(Value().as<int>(), has("std::optional"));
  CHECK_THROWS_WITH(Value(Decimal("12.50")).as<int>(), has("'12.50' cannot be read as an integer"));
  CHECK_THROWS_AS(Value(300).as<std::uint8_t>(), Error);
  CHECK_THROWS_AS(Value(-1).as<unsigned>(), Error);
  CHECK_THROWS_AS(Value("12 monkeys").as<int>(), Error);
  CHECK_THROWS_AS(Value(2).as<bool>(), Error);
  CHECK_THROWS_AS(Value(Blob(1)).as<std::string>(), Error);

  const sys_seconds noon = sys_days(2024y / 2 / 29) + 12h;
  for (const char* text :
       {"2024-02-29 12:00:00", "2024-02-29T12:00Z", "2024-02-29 17:30:00.25+05:30", "2024-02-29 04:00:00-08"})
    CHECK(Value(text).as<sys_seconds>() == noon);
  CHECK(Value("2024-02-29 23:00:00-08").as<year_month_day>() == 2024y / 2 / 29);
  for (const char* text : {"2023-02-29", "0000-00-00 00:00:00", "infinity", "2024-02-29 25:00:00",
                           "0044-03-15 BC", "29/02/2024", ""})
    CHECK_THROWS_AS(Value(text).as<sys_seconds>(), Error);
  CHECK_THROWS_WITH(Value("9999-12-31").as<sys_time<nanoseconds>>(), has("beyond the range"));
  CHECK_THROWS_AS(Value(sys_seconds::max()), Error);
  CHECK_THROWS_AS(Value(2023y / 2 / 29), Error);
  CHECK(Value("-3 days +01:00:00.5").as<milliseconds>() == -71h + 500ms);
  CHECK(Value("1 day").as<hours>() == 24h);
  CHECK_THROWS_AS(Value("1 mon").as<hours>(), Error);
}

TEST_CASE("a duration is refused where the database would compute with its first digits") {
  const Bank bank({Engine::mysql, Engine::sqlite});
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  const Parameters values{{"n", 1}, {"d", 90min}};
  CHECK_THROWS_WITH(tx.execute("mysql", "SELECT now() - INTERVAL :d SECOND", values),
                    has(":d is a duration"));
  for (const char* const resource : {"mysql", "sqlite"}) {
    for (const char* const sql : {"SELECT :n + :d", "SELECT :n-(:d)", "SELECT :d /* twice */ * 2"})
      CHECK_THROWS_WITH(tx.execute(resource, sql, values), has("pass its count()"));
    CHECK(tx.execute(resource, "SELECT :n + 1, :d", values).one()[1].as<std::chrono::minutes>() == 90min);
  }
  CHECK(tx.execute("mysql", "SELECT 1 + TIME_TO_SEC(:d)", values).one()[0].as<int>() == 5401);
  tx.commit();
}

TEST_CASE("a double that is too great for a float is refused") {
  CHECK_THROWS_WITH(Value(1e300).as<float>(), has("cannot be read as a float"));
  CHECK(Value(0.5).as<float>() == 0.5F);
}

TEST_CASE("chrono values come back as they went, whatever the session's time zone and style") {
  const auto [engine, instant, wall, span, setting] =
      GENERATE(table<Engine, std::string, std::string, std::string, std::string>({
          {Engine::postgres, "timestamptz", "timestamp", "interval", "SET TIME ZONE 'Asia/Kolkata'"},
          {Engine::postgres, "timestamp", "timestamp", "interval",
           "SET TIME ZONE 'America/Denver'; SET DateStyle = 'SQL, DMY'"},
          {Engine::postgres, "timestamptz", "timestamp", "interval",
           "SET TIME ZONE 'Asia/Kolkata'; SET DateStyle = 'German'"},
          {Engine::mysql, "TIMESTAMP(6) NULL", "DATETIME(6)", "TIME(6)", "SET time_zone = '+05:30'"},
          {Engine::mysql, "DATETIME(6)", "DATETIME(6)", "TIME(6)", "SET time_zone = '-07:00'"},
          {Engine::sqlite, "TEXT", "TEXT", "TEXT", "SELECT 1"},
      }));
  CAPTURE(instant, setting);
  Bank bank({engine});
  const std::string name = to_string(engine);
  bank[engine].query("CREATE TABLE t (at " + instant + ", wall " + wall + ", day DATE, span " + span +
                     ", yes BOOLEAN)");
  Manager manager(with_keys(bank, {{"on_connect", setting}}));
  const sys_time<microseconds> at = sys_days(2024y / 3 / 1) + 23h + 45min + 120us;
  const local_seconds local = local_days(1999y / 12 / 31) + 1s;
  Transaction tx = manager.begin();
  tx.execute(name, "INSERT INTO t VALUES (:at, :wall, :day, :span, :yes)",
             {{"at", at}, {"wall", local}, {"day", 2024y / 3 / 1}, {"span", -26h - 1ms}, {"yes", true}});
  const auto check = [&](const RowView& row) {
    CHECK(row["at"].as<sys_time<microseconds>>() == at);
    CHECK(row["wall"].as<local_seconds>() == local);
    CHECK(row["day"].as<year_month_day>() == 2024y / 3 / 1);
    CHECK(row["day"].as<sys_days>() == sys_days(2024y / 3 / 1));
    CHECK(row["span"].as<milliseconds>() == -26h - 1ms);
    CHECK(row["yes"].as<bool>());
  };
  check(tx.execute(name, "SELECT * FROM t WHERE at = :at", {{"at", at}}).one());
  CHECK(tx.stream(name, "SELECT * FROM t", {}, check) == 1);
  tx.commit();
  if (instant.starts_with("timestamptz"))
    CHECK(bank[engine].number("SELECT floor(extract(epoch FROM at)) FROM t") == 1709336700);
  if (instant.starts_with("TIMESTAMP"))
    CHECK(bank[engine].number("SELECT floor(UNIX_TIMESTAMP(at)) FROM t") == 1709336700);
}

TEST_CASE("a list gives IN and NOT IN the rows that literals would, also when it is empty") {
  const Engine engine = GENERATE(from_range(all_engines));
  const bool is_logical = engine != Engine::sqlite && GENERATE(false, true);
  CAPTURE(engine, is_logical);
  Bank bank({engine}, "", is_logical ? Protocols{.logical = {engine}} : Protocols{});
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  const auto count = [&](const std::string& condition, const List& ids) {
    return tx
        .execute(to_string(engine), "SELECT count(*) FROM accounts WHERE balance = :b AND " + condition,
                 {{"ids", ids}, {"b", 100}})
        .one()[0]
        .as<int>();
  };
  CHECK(count("id IN (:ids)", {1, 2, 99}) == 2);
  CHECK(count("id not /* :ids */ in( :ids ) AND ':ids' <> ''", {1, 2, 99}) == 62);
  CHECK(count("(id IN (:ids) OR id + 10 IN (:ids))", {15}) == 2);
  CHECK(count("id IN (:ids)", {}) == 0);
  CHECK(count("id NOT IN (:ids)", {}) == 64);
  CHECK(count("NOT id IN (:ids)", {}) == 64);
  CHECK(count("id NOT IN (:ids)", {1, nullptr}) == 0);
  CHECK(count("'it''s' IN (:ids)", {"it's", "x'); --"}) == 64);
  std::vector<int> many(10'000);
  std::iota(many.begin(), many.end(), 60);
  CHECK(count("id IN (:ids)", List(many)) == 5);
  many.push_back(0);
  CHECK_THROWS_WITH(count("id IN (:ids)", List(many)), has("10,000"));
  CHECK_THROWS_WITH(count("id = :ids", {1}), has("only stand alone in IN"));
  CHECK_THROWS_WITH(count("id IN (1, :ids)", {1}), has("only stand alone in IN"));
  CHECK_THROWS_WITH(count("id IN (:ids)", {1, List{2}}), has("cannot be an item of a list"));
  CHECK(tx.execute(to_string(engine), "UPDATE accounts SET balance = 0 WHERE id IN (:ids)",
                   {{"ids", List{1, 2}}})
            .row_count == 2);
  tx.commit();
  CHECK(bank.balances(2) == bank.everywhere(0));
}

TEST_CASE("the generated key is that of the one row which the statement has inserted") {
  const Engine engine = GENERATE(Engine::mysql, Engine::sqlite);
  CAPTURE(engine);
  Bank bank({engine});
  const bool is_mysql = engine == Engine::mysql;
  for (const std::string table : {"a", "b"})
    bank[engine].query("CREATE TABLE " + table + " (id INTEGER PRIMARY KEY" +
                       (is_mysql ? " AUTO_INCREMENT" : "") + ", name VARCHAR(9) UNIQUE, n INTEGER)");
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  const auto key = [&](const std::string& sql) {
    return tx.execute(to_string(engine), sql, {{"name", "x"}}).generated_key;
  };
  CHECK(key("INSERT INTO a (name) VALUES (:name)") == 1);
  CHECK(key("INSERT INTO b (name) VALUES (:name)") == 1);
  CHECK(key("INSERT INTO b (name) VALUES ('y')") == 2);
  CHECK(key("UPDATE a SET n = 1") == std::nullopt);
  CHECK(key("SELECT 1") == std::nullopt);
  CHECK(key("INSERT INTO a (name) VALUES ('p'), ('q')") == std::nullopt);
  CHECK(key(std::string("INSERT INTO b (name) VALUES (:name) ON ") +
            (is_mysql ? "DUPLICATE KEY UPDATE" : "CONFLICT DO UPDATE SET") + " n = 2") == std::nullopt);
}

TEST_CASE("a failure has the database's SQLSTATE and its own number, also when it comes at the commit") {
  Bank bank;
  bank[Engine::postgres].query(
      "CREATE TABLE late (id INTEGER REFERENCES accounts DEFERRABLE INITIALLY DEFERRED)");
  bank[Engine::sqlite].query(
      "CREATE TABLE late (id INTEGER REFERENCES accounts DEFERRABLE INITIALLY DEFERRED)");
  Manager manager(
      Configuration::from_file(bank.config()).set("resources.sqlite.on_connect", "PRAGMA foreign_keys = ON"));
  using Codes = std::pair<std::string, int>;
  const auto codes = [](const std::function<void()>& work) {
    const auto& error = thrown_by<RolledBack>(work);
    return Codes(error.sqlstate(), error.error_number());
  };
  for (const auto& [engine, expected] :
       std::map<Engine, Codes>{{Engine::postgres, {"23505", 0}},
                               {Engine::mysql, {"23000", 1062}},
                               {Engine::sqlite, {"23000", SQLITE_CONSTRAINT_PRIMARYKEY}}}) {
    Transaction tx = manager.begin();
    CHECK(codes([&] { tx.execute(to_string(engine), "INSERT INTO accounts VALUES (1, 0)"); }) == expected);
    CHECK(codes([&] { tx.commit(); }) == expected);
  }
  for (const auto& [engine, expected] : std::map<Engine, Codes>{
           {Engine::postgres, {"23503", 0}}, {Engine::sqlite, {"23000", SQLITE_CONSTRAINT_FOREIGNKEY}}}) {
    for (const bool has_two_phases : {false, true}) {
      Transaction tx = manager.begin();
      if (has_two_phases) deposit_everywhere(bank, tx, 1);
      tx.execute(to_string(engine), "INSERT INTO late VALUES (999)");
      CHECK(codes([&] { tx.commit(); }) == expected);
    }
  }
}

TEST_CASE("stream gives the rows that execute gives") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank({engine});
  const std::string name = to_string(engine);
  bank[engine].query(std::string("CREATE TABLE t (id INTEGER, note TEXT, body ") +
                     (engine == Engine::postgres ? "bytea" : "LONGBLOB") + ", x DOUBLE PRECISION)");
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  for (const int size : {0, 1, 1023, 1024, 1025, 60'000}) {
    Blob body(static_cast<std::size_t>(size) * 20);
    for (std::size_t i = 0; i < body.size(); ++i) body[i] = static_cast<std::byte>(i * 7);
    const std::string note(static_cast<std::size_t>(size), 'n');
    tx.execute(name, "INSERT INTO t VALUES (:id, :note, :body, 0.1)",
               {{"id", -size}, {"note", note}, {"body", body}});
    CHECK(tx.execute(name, "SELECT note, body FROM t WHERE id = :id", {{"id", -size}}).rows ==
          std::vector<Row>{{note, body}});
  }
  tx.execute(name, "INSERT INTO t (id) VALUES (1)");
  for (const char* query : {"SELECT id, note, body, id < 0 FROM t ORDER BY id",
                            "SELECT * FROM t ORDER BY id;", "SELECT id FROM t WHERE id > :least + 100",
                            "SELECT a.id, b.id FROM accounts a, accounts b WHERE a.id > :least AND b.id NOT "
                            "IN (:ids) ORDER BY 1, 2"}) {
    const Parameters parameters{{"least", 3}, {"ids", List{5}}};
    const Result whole = tx.execute(name, query, parameters);
    std::vector<Row> rows;
    bool has_columns = true;
    CHECK(tx.stream(name, query, parameters, [&](const RowView& row) {
      has_columns &= row.columns() == whole.columns;
      rows.push_back(row.values());
    }) == whole.row_count);
    CHECK(has_columns);
    CHECK(rows == whole.rows);
  }
  CHECK(tx.stream(name, Bank::deposit_sql(1), {}, [](const RowView&) { FAIL("there are no rows"); }) == 1);
  tx.commit();
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE(
    "a handler of streamed rows may use other resources and may throw, but cannot end the transaction") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank;
  const std::string name = to_string(engine);
  const Engine other = engine == Engine::mysql ? Engine::postgres : Engine::mysql;
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  int seen = 0;
  CHECK_THROWS_AS(tx.stream(name, "SELECT a.id FROM accounts a, accounts b ORDER BY b.id, a.id", {},
                            [&](const RowView& row) {
                              tx.execute(to_string(other), "INSERT INTO transfers VALUES (:id)",
                                         {{"id", row["id"]}});
                              CHECK_THROWS_WITH(tx.execute(name, "SELECT 1"), has("being streamed"));
                              CHECK_THROWS_WITH(tx.commit(), has("being streamed"));
                              CHECK_THROWS_WITH(tx.child(), has("being streamed"));
                              if (++seen == 3) throw std::out_of_range("enough");
                            }),
                  std::out_of_range);
  CHECK(tx.stream(name, "SELECT id FROM accounts", {}, [](const RowView&) {}) == 64);
  deposit_everywhere(bank, tx, 1);
  tx.commit();
  CHECK(bank[other].number("SELECT count(*) FROM transfers") == 3);
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a failure between two streamed rows is thrown, and not taken for their end") {
  const auto [engine, failing] = GENERATE(table<Engine, std::string>(
      {{Engine::postgres, "1 / (id - 40)"},
       {Engine::mysql, "CASE WHEN id = 40 THEN 9223372036854775807 + id END"},
       {Engine::sqlite, "CASE WHEN id = 40 THEN abs(-9223372036854775768 - id) END"}}));
  CAPTURE(engine);
  const Bank bank({engine});
  Manager manager(bank.config());
  Transaction tx = manager.begin();
  int seen = 0;
  CHECK_THROWS_MATCHES(tx.stream(to_string(engine), "SELECT " + failing + " FROM accounts", {},
                                 [&](const RowView&) { ++seen; }),
                       StatementError,
                       Catch::Matchers::Predicate<StatementError>([](const StatementError& error) {
                         return (has("zero") || has("out of range") || has("overflow")).match(error.what());
                       }));
  CHECK(seen > 0);
  CHECK_THROWS_AS(tx.commit(), RolledBack);
  manager.transact([&](Transaction& next) { deposit_everywhere(bank, next, 1); });
}

}  // namespace
}  // namespace flextx::test
