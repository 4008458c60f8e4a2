// A value that is read, logged and bound again is the same value.
#include "base/text.hpp"
#include "sql/sql_type.hpp"
#include "tests/integration/values/column_types.hpp"
#include "tests/integration/values/store.hpp"
#include "tm/logical/script.hpp"
#include "tm/plans/codec.hpp"

namespace flextx::test {
namespace {

// The table `original` has a column of every type, and a row of NULLs at its end. `copy` starts empty.
struct Tables : Store {
  explicit Tables(Engine one) : Store(one) {
    std::string columns = " (id integer PRIMARY KEY";
    for (std::size_t i = 0; i < types.size(); ++i) {
      columns.append(", ").append(column(i)).append(" ").append(types[i].declaration);
      rows = std::max(rows, types[i].literals.size() + 1);
    }
    columns += engine == Engine::mysql ? ") CHARACTER SET utf8mb4" : ")";
    other.query("CREATE TABLE original" + columns);
    other.query("CREATE TABLE copy" + columns);
    std::vector<std::string> tuples;
    for (std::size_t row = 0; row < rows; ++row) {
      std::string& tuple = tuples.emplace_back("(" + std::to_string(row));
      for (const ColumnType& type : types)
        tuple.append(", ").append(row < type.literals.size() ? type.literals[row] : "NULL");
      tuple += ")";
    }
    other.query("INSERT INTO original VALUES " + base::join(tuples, ", "));
  }

  static std::string column(std::size_t index) { return "c" + std::to_string(index); }

  std::string insertion(const std::string& prefix) const {
    std::string sql = "INSERT INTO copy VALUES (" + prefix + "id";
    for (std::size_t i = 0; i < types.size(); ++i) sql.append(", ").append(prefix).append(column(i));
    return sql + ")";
  }

  // Whether each column equals its parameter, or 1 where that cannot be asked.
  std::string comparison() const {
    std::vector<std::string> tests(types.size());
    for (std::size_t i = 0; i < types.size(); ++i)
      tests[i] = types[i].equals_literal ? column(i) + " = :" + column(i) : "1";
    return "SELECT " + base::join(tests, ", ") + " FROM original WHERE id = :id";
  }

  // As a plain client sees it. MySQL prints only six digits of a float, and SQLite fifteen of a double.
  Rows contents(const std::string& table) const {
    std::string sql = "SELECT id";
    for (std::size_t i = 0; i < types.size(); ++i) {
      const std::string name = column(i);
      if (engine == Engine::sqlite) {
        sql.append(", quote(").append(name).append(") || hex(").append(name).append(")");
      } else if (engine == Engine::mysql && types[i].declaration == "float") {
        sql.append(", CAST(").append(name).append(" AS DOUBLE)");
      } else {
        sql.append(", ").append(name);
      }
      sql.append(", ").append(name).append(" IS NULL");
    }
    return other.query(sql + " FROM " + table + " ORDER BY id");
  }

  void check_copy() const {
    const Rows copied = contents("copy");
    const Rows original = contents("original");
    REQUIRE(copied.size() == rows);
    for (std::size_t row = 0; row < rows; ++row) {
      for (std::size_t cell = 1; cell < original[row].size(); ++cell) {
        if (copied[row][cell] != original[row][cell])
          FAIL_CHECK(types[(cell - 1) / 2].declaration << ": " << original[row][cell] << " became "
                                                       << copied[row][cell]);
      }
    }
  }

  // On a new connection.
  Transaction begin(const Settings& settings) {
    manager = Manager();
    Transaction transaction = manager.begin();
    for (const std::string& setting : settings) transaction.execute(resource, setting);
    return transaction;
  }

  std::vector<Parameters> read(const Settings& settings) {
    const Result result = begin(settings).execute(resource, "SELECT * FROM original ORDER BY id");
    std::vector<Parameters> all;
    for (const Row& row : result.rows) {
      Parameters& values = all.emplace_back(Parameters{{"id", row.at(0)}});
      for (std::size_t i = 0; i < types.size(); ++i) values[column(i)] = row.at(i + 1);
    }
    return all;
  }

  std::vector<ColumnType> types = column_types(engine, other);
  std::size_t rows = 0;
};

TEST_CASE(
    "a value of any type that is read under one setting and logged and bound under another is the same") {
  Tables tables(GENERATE(from_range(all_engines)));
  const std::vector<Settings> settings = output_settings(tables.engine);
  for (std::size_t i = 0; i < settings.size(); ++i) {
    const std::vector<Parameters> rows = tables.read(settings[i]);
    for (const Settings& binding : {settings[i], settings[(i + 1) % settings.size()]}) {
      CAPTURE(tables.engine, settings[i], binding);
      Transaction transaction = tables.begin(binding);
      transaction.execute(tables.resource, "DELETE FROM copy");
      for (const Parameters& row : rows) {
        const Parameters logged = tm::codec::decode_values(tm::codec::encode(row));
        transaction.execute(tables.resource, tables.insertion(":"), logged);
        const Row equal = transaction.execute(tables.resource, tables.comparison(), logged).rows.at(0);
        for (std::size_t type = 0; type < equal.size(); ++type) {
          const Value& value = row.at(Tables::column(type));
          if (!value.is_null() && equal[type] != 1)
            FAIL_CHECK(tables.types[type].declaration << ": " << show(value) << " does not find its row");
        }
      }
      transaction.commit();
      tables.check_copy();
    }
  }
}

TEST_CASE("a value's text is what the session's own client shows") {
  Tables tables(GENERATE(Engine::postgres, Engine::mysql));
  for (const Settings& settings : output_settings(tables.engine)) {
    CAPTURE(tables.engine, settings);
    const Client client = tables.bank[tables.engine].connect();
    for (const std::string& setting : settings) client.query(setting);
    // No digit is ever left out.
    if (tables.engine == Engine::postgres) client.query("SET extra_float_digits = 3");
    const Rows expected = client.query("SELECT * FROM original ORDER BY id");
    const std::vector<Parameters> rows = tables.read(settings);
    REQUIRE(rows.size() == expected.size());
    for (std::size_t row = 0; row < rows.size(); ++row) {
      for (std::size_t type = 0; type < tables.types.size(); ++type) {
        const auto* const text = std::get_if<std::string>(&rows[row].at(Tables::column(type)).variant());
        if (text != nullptr && *text != expected[row][type + 1])
          FAIL_CHECK(tables.types[type].declaration << ": " << expected[row][type + 1] << " shows as "
                                                    << *text);
      }
    }
  }
}

TEST_CASE("a compensation after a crash gets the values that its step has read") {
  Tables tables(GENERATE(from_range(all_engines)));
  const Settings settings = output_settings(tables.engine).at(tables.engine == Engine::postgres ? 2 : 1);
  CAPTURE(tables.engine);
  tables.other.query("INSERT INTO copy SELECT * FROM original");
  PlanBuilder plan("move");
  std::string previous;
  for (const std::string id : {"0", "1", "2"}) {
    Step step("take" + id);
    for (const std::string& setting : settings) step.run(setting);
    step.resource(tables.resource)
        .run("SELECT * FROM copy WHERE id = " + id)
        .run("DELETE FROM copy WHERE id = " + id, 1);
    step.compensate(tables.insertion(":take" + id + "."), 1);
    if (!previous.empty()) step.after_success(previous);
    plan.add(step);
    previous = "take" + id;
  }
  plan.add(Step("last").resource(tables.resource).after_success(previous).run("SELECT 1", 0));

  Process program([&] {
    RunOptions options;
    options.on_failure = [](PlanRun&, const StepReport&, bool) { raise(SIGKILL); };
    return Manager().run(plan.build(), {}, options).finished ? 0 : 1;
  });
  REQUIRE(program.wait() == killed);
  const auto is_whole = [&] {
    return std::cmp_equal(tables.other.number("SELECT count(*) FROM copy"), tables.rows);
  };
  REQUIRE(eventually([&] { return run_cli({"recover"}).status == 0 && is_whole(); }));
  tables.check_copy();
}

TEST_CASE("a compensation finds a row by the single-precision number that its step has read") {
  Store store(GENERATE(Engine::postgres, Engine::mysql));
  store.other.query("CREATE TABLE t (v float(10))");
  const Plan plan = PlanBuilder("measure")
                        .add(Step("a")
                                 .resource(store.resource)
                                 .run("INSERT INTO t VALUES (0.1)")
                                 .run("SELECT v FROM t")
                                 .compensate("DELETE FROM t WHERE v = :a.v"))
                        .add(Step("b").resource(store.resource).after_success("a").run("SELECT 1", 0))
                        .build();
  CHECK(store.manager.run(plan).step("a").effect == StepEffect::undone);
  CHECK(store.other.number("SELECT count(*) FROM t") == 0);
}

TEST_CASE("the decimals and doubles in a JSON value keep every digit") {
  Store store(Engine::mysql);
  store.other.query("CREATE TABLE t (id integer, v json) CHARACTER SET utf8mb4");
  const std::vector<std::string> documents{
      "JSON_OBJECT('sum', 12345678901234567890.123456789012345678, 'price', 1.10, 'count', 3)",
      R"(JSON_ARRAY('1.10', JSON_OBJECT(), JSON_OBJECT('a"]:\\\\', JSON_ARRAY(TRUE, -0.50), '', 2.00, '$.*é', 0.10)))",
      "JSON_ARRAY(9088544342.689999e0, 1e0 / 3, -1.2345678901234567e-200, 1.7976931348623157e308)",
      "JSON_ARRAY(5e-324, 2e0)",
      "JSON_ARRAY(18446744073709551615, 18446744073709551616, -9223372036854775809, 10000000000000000.0)",
      "JSON_EXTRACT(JSON_ARRAY(0.1000000000000000000001), '$[0]')"};
  for (const std::string& document : documents) {
    CAPTURE(document);
    store.other.query("DELETE FROM t");
    store.other.query("INSERT INTO t VALUES (1, " + document + "), (2, NULL)");
    const Parameters logged = tm::codec::decode_values(
        tm::codec::encode(Parameters{{"v", store.value("SELECT v FROM t WHERE id = 1")}}));
    store.run("UPDATE t SET v = :v WHERE id = 2", logged);
    store.run("INSERT INTO t VALUES (3, :v)", logged);
    CHECK(store.other.query("SELECT v FROM t") == Rows(3, {logged.at("v").text()}));
    CHECK(store.value("SELECT count(*) FROM t WHERE v = :v", logged) == 3);
  }
}

TEST_CASE("to read a float exactly leaves the session's setting as it was") {
  Store store(Engine::postgres);
  Transaction transaction = store.manager.begin();
  if (GENERATE(false, true)) transaction.postgres("postgres");
  transaction.execute("postgres", "SET LOCAL extra_float_digits = -3");
  CHECK(transaction.execute("postgres", "SELECT 1 / 3::float8").rows.at(0).at(0).real() == 1.0 / 3);
  CHECK(transaction.execute("postgres", "SHOW extra_float_digits").rows.at(0).at(0).text() == "-3");
}

TEST_CASE("a timestamp from MySQL is the same instant on PostgreSQL and elsewhere the same text") {
  Bank bank({Engine::postgres, Engine::mysql});
  bank[Engine::mysql].query("ALTER TABLE accounts ADD opened timestamp NULL");
  bank[Engine::mysql].query("UPDATE accounts SET opened = FROM_UNIXTIME(1700000000)");
  bank[Engine::postgres].query(
      "CREATE DOMAIN moment AS timestamptz; CREATE DOMAIN due AS moment; CREATE DOMAIN memo AS text;"
      "CREATE TABLE t (instant timestamptz, clock timestamp, note text, due due, memo memo)");
  Manager manager;
  for (const std::string zone : {"'+05:45'", "'-03:30'", "'+00:00'"}) {
    CAPTURE(zone);
    Transaction transaction = manager.begin();
    transaction.execute("mysql", "SET time_zone = " + zone);
    transaction.execute("postgres", "SET TimeZone = 'Asia/Tokyo'");
    const Value opened = transaction.execute("mysql", "SELECT opened FROM accounts").rows.at(0).at(0);
    transaction.execute("postgres", "INSERT INTO t VALUES (:v, :v, :v, :v, :v)", {{"v", opened}});
    CHECK(transaction
              .execute("postgres",
                       "SELECT extract(epoch FROM instant)::bigint, clock::text, note FROM t "
                       "WHERE instant = :v AND due = instant AND memo = note",
                       {{"v", opened}})
              .rows == std::vector<Row>{{1'700'000'000, opened.text(), opened.text()}});
  }
}

TEST_CASE("to read a timestamp leaves the count of found rows as it was") {
  Store store(Engine::mysql);
  store.other.query("ALTER TABLE accounts ADD opened timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP");
  Transaction transaction = store.manager.begin();
  transaction.execute("mysql", "SELECT SQL_CALC_FOUND_ROWS opened FROM accounts LIMIT 2");
  CHECK(transaction.execute("mysql", "SELECT FOUND_ROWS()").rows.at(0).at(0).integer() == Bank::accounts);
}

std::string typed_sample(const std::string& name) {
  return read_file(std::filesystem::path(FLEXTX_SOURCE_DIR) / "tests/fixtures/v2" / name);
}

TEST_CASE("version 2 of a marker's results and of a logical branch's statements opens") {
  using sql::SqlType;
  const Parameters values = tm::codec::decode_values(typed_sample("marker.results"));
  const std::vector<std::tuple<std::string, Value, SqlType, std::string>> expected{
      {"a", 7, SqlType::plain, ""},
      {"b", 1, SqlType::boolean, ""},
      {"c", "1.10", SqlType::decimal, ""},
      {"d", 0.1, SqlType::single, ""},
      {"e", Blob{std::byte{5}}, SqlType::bits, ""},
      {"f", "", SqlType::empty_text, ""},
      {"g", "01/03/2024", SqlType::declared, "1082 2024-03-01"},
      {"h", "[1]", SqlType::json, ""},
      {"i", "2024-03-01 10:30:00", SqlType::timestamp, "+05:45"}};
  CHECK(values.size() == expected.size());
  for (const auto& [name, value, type, annex] : expected) {
    CAPTURE(name);
    CHECK(show(values.at(name)) == show(value));
    CHECK(sql::type_of(values.at(name)) == type);
    CHECK(sql::annex_of(values.at(name)) == annex);
  }
  CHECK(tm::codec::encode(values) == typed_sample("marker.results"));

  const std::string instant = typed_sample("instant.results");
  const std::chrono::sys_seconds noon = std::chrono::sys_days(std::chrono::year(2024) / 3 / 1) + 12h;
  CHECK(tm::codec::encode(Parameters{{"at", noon}}) == instant);
  CHECK(sql::type_of(tm::codec::decode_values(instant).at("at")) == SqlType::instant);

  const tm::Script script(typed_sample("statements"));
  CHECK(script.describe() == "UPDATE t SET n = n + :n [n = '1.10']");
  CHECK(script.encode() == typed_sample("statements"));
}

TEST_CASE(
    "values that release 1.0 binds rightly are logged as it reads them and a key's digest ignores types") {
  const std::string plain = tm::codec::encode(Parameters{{"paid", 1}, {"sum", "1.10"}});
  CHECK(plain ==
        "\x01\x02\x04paid\x01\x01\x03sum\x03\x04"
        "1.10");
  CHECK(tm::codec::encode(Parameters{{"paid", true}, {"sum", "1.10"}}).starts_with(plain));
  const Parameters typed{{"paid", true}, {"sum", Decimal("1.10")}};
  CHECK(tm::codec::encode(typed).front() == 2);
  CHECK(tm::codec::encode_without_types(typed) == plain);
}

}  // namespace
}  // namespace flextx::test
