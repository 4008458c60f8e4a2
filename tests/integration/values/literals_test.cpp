// A statement with parameters does what it does with literals.
#include <boost/algorithm/string/replace.hpp>
#include <limits>
#include <random>

#include "tests/integration/values/store.hpp"

namespace flextx::test {
namespace {

struct Sample {
  Value value;
  std::string literal;
};

std::vector<Sample> samples(Engine engine) {
  const bool is_postgres = engine == Engine::postgres;
  const char* const blob = is_postgres ? "'A'::bytea" : (engine == Engine::mysql ? "_binary 'A'" : "X'41'");
  std::vector<Sample> all{{nullptr, "NULL"}, {Blob{std::byte{'A'}}, blob}};
  for (const std::int64_t integer : {0L, 1L, -7L, 16'777'217L, 20'240'301L, 9'007'199'254'740'993L})
    all.push_back({integer, std::to_string(integer)});
  for (const std::string real : {"0.5e0", "1234567.89e0", "0.3333333333333333e0"})
    all.push_back({std::stod(real), real + (is_postgres ? "::float8" : "")});
  for (const std::string text :
       {"", "007", "1234567.89", "1.123456789012345678", "2024-03-01 10:30", "true", "é"})
    all.push_back({text, "'" + text + "'"});
  // SQLite has no decimals. One goes there as text, of which a numeric column makes a number.
  for (const std::string decimal : {"1.10", "12", "1.123456789012345678"})
    all.push_back({Decimal(decimal), engine == Engine::sqlite ? "'" + decimal + "'" : decimal});
  return all;
}

std::vector<std::string> declarations(Engine engine) {
  std::vector<std::string> all{"integer",        "bigint",        "real",        "double precision",
                               "decimal(30,18)", "decimal(12,2)", "varchar(30)", "text",
                               "date",           "boolean"};
  if (engine == Engine::postgres)
    all.insert(all.end(), {"timestamp", "interval", "numeric", "bytea", "jsonb"});
  if (engine == Engine::mysql) all.insert(all.end(), {"datetime", "float", "blob", "bit(64)"});
  if (engine == Engine::sqlite) all.emplace_back("blob");
  return all;
}

void retype(const Store& store, const std::string& declaration) {
  if (store.engine == Engine::postgres)
    store.other.query("ALTER TABLE pay ALTER v TYPE " + declaration + " USING NULL");
  if (store.engine == Engine::mysql) store.other.query("ALTER TABLE pay MODIFY v " + declaration);
  if (store.engine == Engine::sqlite)
    store.other.query("DROP TABLE pay; CREATE TABLE pay (v " + declaration + ")");
}

const std::string insertion = "INSERT INTO pay VALUES (:v)";

TEST_CASE("a parameter stores what its literal stores while a column goes from type to type") {
  Store store(GENERATE(from_range(all_engines)));
  store.other.query("CREATE TABLE pay (v integer)");
  std::vector<std::string> types = declarations(store.engine);
  std::ranges::shuffle(types, std::mt19937(7));
  for (const std::string& type : types) {
    retype(store, type);
    int accepted = 0;
    for (const auto& [value, literal] : samples(store.engine)) {
      const std::string expected = stored_by(store, "INSERT INTO pay VALUES (" + literal + ")");
      if (expected.starts_with("refused")) continue;
      CAPTURE(store.engine, type, literal);
      CHECK(stored_by(store, insertion, {{"v", value}}) == expected);
      ++accepted;
    }
    CHECK(accepted > 1);
  }
}

TEST_CASE("a repeated statement follows a column's new type") {
  const std::vector<std::tuple<std::string, Value, std::string, Value, std::string>> changes{
      {"real", "1.5", "decimal(12,2)", "1234567.89", "'1234567.89'"},
      {"real", 1.5, "decimal(12,2)", 1234567.89, "'1234567.89'"},
      {"date", "2024-01-01", "timestamp", "2024-03-01 10:30", "'2024-03-01 10:30:00'"},
      {"integer", "5", "text", "007", "'007'"},
      {"date", "2024-01-01", "text", "2024-3-1", "'2024-3-1'"},
      {"integer", true, "boolean", true, "1"},
      {"boolean", true, "integer", true, "1"},
  };
  Store store(GENERATE(Engine::postgres, Engine::mysql));
  store.other.query("CREATE TABLE pay (v integer)");
  std::string sql = insertion;
  for (const auto& [before, first, after, second, expected] : changes) {
    CAPTURE(store.engine, before, after);
    retype(store, before);
    sql += ' ';  // so that it is new to the connection
    // After five runs, PostgreSQL may keep a plan.
    for (int i = 0; i < 7; ++i) CHECK_FALSE(stored_by(store, sql, {{"v", first}}).starts_with("refused"));
    retype(store, after);
    CHECK(stored_by(store, sql, {{"v", second}}) == expected);
  }
}

TEST_CASE("a repeated statement follows the search path") {
  Store store(Engine::postgres);
  store.other.query(
      "CREATE SCHEMA a; CREATE SCHEMA b; CREATE TABLE pay (v integer); CREATE TABLE a.pay (v text)");
  const auto insert_twice = [&] {
    store.run(insertion, {{"v", "007"}});
    store.run(insertion, {{"v", 8}});
  };
  insert_twice();
  store.run("SELECT set_config(:name, 'b, a', false)", {{"name", "search_path"}});
  insert_twice();
  store.run("SET search_path = b, a");
  insert_twice();
  store.other.query("CREATE TABLE b.pay (v text)");
  insert_twice();
  CHECK(store.other.query("TABLE pay") == Rows{{"7"}, {"8"}});
  CHECK(store.other.query("TABLE a.pay") == Rows{{"007"}, {"8"}, {"007"}, {"8"}});
  CHECK(store.other.query("TABLE b.pay") == Rows{{"007"}, {"8"}});
}

TEST_CASE("a parameter among the options of a choice keeps its type as its literal does") {
  Store store(Engine::mysql);
  store.other.query("CREATE TABLE t (id integer, d date, v decimal(9,2), s varchar(9) CHARSET latin1)");
  store.other.query("INSERT INTO t VALUES (1, '2024-01-05', 1.5, '0'), (2, NULL, NULL, NULL)");
  const std::vector<Sample> values{{"2024-03-01", "'2024-03-01'"},
                                   {"007", "'007'"},
                                   {"9 apples", "'9 apples'"},
                                   {9'007'199'254'740'993, "9007199254740993"},
                                   {Decimal("1.10"), "1.10"},
                                   {0.5, "0.5e0"},
                                   {nullptr, "NULL"},
                                   {Blob{std::byte{'A'}}, "_binary 'A'"}};
  for (const std::string choice : {"CASE WHEN id = 1 THEN :p END", "CASE WHEN id = 1 THEN :p ELSE 0 END",
                                   "CASE id WHEN 2 THEN (:p) ELSE v END", "if(id = 1, :p, NULL)",
                                   "coalesce(:p, 0)", "coalesce(:p, :p)", "coalesce(v, :p)", "ifnull(d, :p)",
                                   "coalesce(:p, 'none')", "least(:p, :p)", "nullif(:p, 'x')", ":p"}) {
    for (const auto& [value, literal] : values) {
      const std::string sql = "SELECT concat(max(" + choice + ")) FROM t";
      CAPTURE(sql, literal);
      CHECK(store.shown(sql, {{"p", value}}) == store.shown(boost::replace_all_copy(sql, ":p", literal)));
    }
  }
  CHECK(store.shown("SELECT coalesce(:p, s) FROM t", {{"p", "Zoë"}}) == "'Zoë'");
}

TEST_CASE("a boolean and a Decimal keep their kind in JSON") {
  Store store(GENERATE(from_range(all_engines)));
  CAPTURE(store.engine);
  const std::string array =
      store.engine == Engine::postgres ? "SELECT jsonb_build_array" : "SELECT json_array";
  CHECK(store.shown(array + "(:yes, :n, :t)", {{"yes", true}, {"n", Decimal("1.25")}, {"t", "2.20"}}) ==
        store.shown(array + "(TRUE, 1.25, '2.20')"));
}

TEST_CASE("a value from a PostgreSQL column acts in an expression as the column does") {
  Store store(Engine::postgres);
  store.other.query(
      "CREATE TABLE t AS SELECT date '2026-01-31' d, timestamp '2026-01-31 12:00' ts, "
      "timestamptz '2026-01-31 12:00' tz, interval '1 day' long, interval '10 hours' short, "
      "inet '10.0.0.9' low, inet '10.0.0.10' high, jsonb '{\"a\": 1}' j, ARRAY[9, 10] a, "
      "'accounts'::regclass r");
  store.run(GENERATE("SET DateStyle = ISO", "SET DateStyle = 'SQL, DMY'"));
  const Result read = store.run("TABLE t");
  Parameters values;
  for (std::size_t i = 0; i < read.columns.size(); ++i) values[read.columns[i]] = read.rows.at(0).at(i);
  for (std::string expression : {"d < :ts", "d < :tz", "date '2026-01-31' = :ts", ":long > :short",
                                 "greatest(:long, :short)", ":low < :high", "date_trunc('month', :ts)",
                                 ":d + 30 = '2026-03-02'", ":ts + interval '1 day' > '2026-01-01'",
                                 "jsonb_build_object('j', :j, 'a', :a, 'd', :d)", "r = :r", ":d IS NULL"}) {
    CAPTURE(expression);
    const std::string with_values = store.shown("SELECT " + expression + " FROM t", values);
    std::erase(expression, ':');
    CHECK(with_values == store.shown("SELECT " + expression + " FROM t"));
  }
  // Where only text will do, it is text, and its neighbours keep their types.
  CHECK(store.shown("SELECT :low LIKE '10.%' AND d < :ts FROM t", values) == "1");
  CHECK(store.shown("SELECT 'is ' || :j", values) == R"('is {"a": 1}')");
}

TEST_CASE("PostgreSQL takes text and NULL where nothing gives them a type") {
  Store store(Engine::postgres);
  const std::string filter = "SELECT count(*) FROM accounts WHERE :id IS NULL OR id = :id";
  for (int round = 0; round < 2; ++round) {
    CHECK(store.shown(filter, {{"id", "1"}}) == "1");
    CHECK(store.shown(filter, {{"id", nullptr}}) == std::to_string(Bank::accounts));
    CHECK(store.shown("SELECT concat(:a, 'x', :b)", {{"a", "007"}, {"b", "y"}}) == "'007xy'");
  }
}

TEST_CASE("a statement that breaks off after a parameter is refused by its database") {
  Store store(GENERATE(from_range(all_engines)));
  CHECK_THROWS_AS(store.run("SELECT 1 BETWEEN :n AND", {{"n", "1.5"}}), StatementError);
}

TEST_CASE("SHOW WARNINGS gives those of the statement before it") {
  Store store(Engine::mysql);
  Transaction transaction = store.manager.begin();
  transaction.execute("mysql", "SELECT 1 / 0");
  CHECK(transaction.execute("mysql", "SHOW WARNINGS").rows.at(0).at(1).integer() == 1365);
}

TEST_CASE("a number that the database would change in silence is refused and the transaction goes on") {
  const auto [engine, value, message] = GENERATE(table<Engine, Value, std::string>({
      {Engine::mysql, std::numeric_limits<double>::infinity(), "infinite or not a number"},
      {Engine::mysql, Decimal(std::string(66, '9')), "more digits than MySQL computes with"},
      {Engine::sqlite, std::numeric_limits<double>::quiet_NaN(), "would store as NULL"},
  }));
  Store store(engine);
  Transaction transaction = store.manager.begin();
  CHECK_THROWS_WITH(transaction.execute(store.resource, "SELECT 1 + :n", {{"n", value}}), has(message));
  transaction.execute(store.resource, Bank::deposit_sql(5));
  transaction.commit();
  CHECK(store.bank.balances() == store.bank.everywhere(105));
}

TEST_CASE("PostgreSQL takes a boolean or an integer wherever it takes the literal") {
  Store store(Engine::postgres);
  store.other.query("CREATE TABLE t (paid boolean, n integer, name varchar(9))");
  const Parameters values{{"yes", true}, {"n", 2}, {"big", 2'000'000'000}, {"name", "x"}, {"half", 0.5}};
  const bool is_handed_out = GENERATE(false, true);
  // The second time, the statements are known to the connection.
  for (int round = 1; round <= 2; ++round) {
    Transaction transaction = store.manager.begin();
    if (is_handed_out) transaction.postgres("postgres");
    const auto shown = [&](const std::string& sql) {
      return show(transaction.execute("postgres", sql, values).rows.at(0).at(0));
    };
    transaction.execute("postgres", "INSERT INTO t VALUES (:yes, :yes)", values);
    CHECK(shown("SELECT count(*) FROM t WHERE paid = :yes AND n = :yes AND :yes") == std::to_string(round));
    CHECK(shown("SELECT current_date + :n - current_date") == "2");
    CHECK(shown("SELECT round(1.256, :n)") == "'1.26'");
    CHECK(shown("SELECT substr('abc', :n) || repeat(:name, :n)") == "'bcxx'");
    CHECK(shown("SELECT make_interval(days => :n) * :half") == "'1 day'");
    CHECK(shown("SELECT '[5, 6, 7]'::jsonb ->> :n") == "'7'");
    CHECK(shown("SELECT :big * :big") == "4000000000000000000");
    transaction.commit();
  }
  CHECK(store.other.query("SELECT paid, n FROM t") == Rows{{"t", "1"}, {"t", "1"}});
  CHECK_THROWS_WITH(store.run("SELECT now() + :n", values), has("operator does not exist"));
}

TEST_CASE("a plan file's boolean goes into a boolean column and into an integer one") {
  Store store(Engine::postgres);
  store.other.query("CREATE TABLE t (paid boolean, n integer)");
  const auto file = store.bank.scratch().write(
      "plan.toml",
      "name = 'pay'\nparameters.paid = true\n[[step]]\nname = 'a'\nresource = 'postgres'\n"
      "run = 'INSERT INTO t VALUES (:paid, :paid)'\ncompensate = 'DELETE FROM t'\n");
  CHECK(store.manager.run(Plan::load(file)).outcome == PlanOutcome::committed);
  CHECK(store.other.query("TABLE t") == Rows{{"t", "1"}});
}

TEST_CASE("a name that is used twice is the same expression and yet may have two types") {
  Store store(GENERATE(from_range(all_engines)));
  CAPTURE(store.engine);
  if (store.engine == Engine::mysql) store.run("SET sql_mode = 'ONLY_FULL_GROUP_BY'");
  for (const Value& n : {Value(2), Value("2"), Value(2.0), Value(Decimal("2.0"))}) {
    CAPTURE(show(n));
    CHECK(store.run("SELECT balance / :n FROM accounts GROUP BY balance / :n", {{"n", n}}).row_count == 1);
    CHECK(
        store.run("SELECT DISTINCT balance * :n FROM accounts ORDER BY balance * :n", {{"n", n}}).row_count ==
        1);
  }
  store.other.query("CREATE TABLE t (name varchar(9))");
  const std::string once = "INSERT INTO t SELECT :n WHERE NOT EXISTS (SELECT 1 FROM t WHERE name = :n)";
  CHECK(store.run(once, {{"n", "it's"}}).row_count == 1);
  CHECK(store.run(once, {{"n", "it's"}}).row_count == 0);
  CHECK(store.shown("SELECT coalesce(name, :n) FROM t GROUP BY coalesce(name, :n)", {{"n", "'?"}}) ==
        "'it's'");
}

TEST_CASE("statements that differ only in the names of their parameters each get their own values") {
  Store store(Engine::postgres);
  const Parameters values{{"n", 2}, {"m", 7}};
  const auto second_of = [&](const std::string& columns) {
    return show(
        store.run("SELECT " + columns + " FROM accounts GROUP BY balance / :n", values).rows.at(0).at(1));
  };
  CHECK(second_of("balance / :n, :n") == "2");
  CHECK(second_of("balance / :n, :m") == "7");
}

TEST_CASE("a number stays a number although another of its kind has to take the type of its place") {
  Store store(Engine::postgres);
  store.other.query("CREATE TABLE t AS SELECT true AS paid, '1.10' AS code");
  const auto is_less = [&](const std::string& condition, const Value& v, const Value& a, const Value& b) {
    return store.shown("SELECT :a < :b FROM t WHERE " + condition, {{"v", v}, {"a", a}, {"b", b}}) == "1";
  };
  CHECK(is_less("round(:v, 1) > 0", 1.25, 9.5, 10.5));
  CHECK(is_less("code = :v", Decimal("1.10"), Decimal("9.5"), Decimal("10.5")));
  CHECK(is_less("paid = :v", 1, 0, 1));
  CHECK(is_less("paid = :v", 1, 9, 10));
  CHECK(store.shown("SELECT :v FROM t WHERE paid = :v", {{"v", true}}) == "1");
}

TEST_CASE("a definition may hold the server's own placeholders under any style of dates") {
  Store store(Engine::postgres);
  store.run("SET DateStyle = German");
  store.run("PREPARE note (integer) AS INSERT INTO transfers VALUES ($1) RETURNING id");
  CHECK(store.shown("EXECUTE note (3)") == "3");
}

}  // namespace
}  // namespace flextx::test
