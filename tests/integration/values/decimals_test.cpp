// A decimal is a number wherever one is meant, whether it comes as a Decimal, from a column or as text.
#include <boost/algorithm/string/replace.hpp>

#include "tests/integration/values/store.hpp"

namespace flextx::test {
namespace {

void check_exactness(Store& store, const std::string& form) {
  CAPTURE(store.engine, form);
  store.other.query("DELETE FROM t");
  store.other.query("INSERT INTO t VALUES (1, 0), (2, 1.000000000000000001), (3, 1.000000000000000002)");
  const auto given = [&](const std::string& digits) -> Parameters {
    if (form == "column") return {{"n", store.value("SELECT " + digits)}};
    return {{"n", form == "text" ? Value(digits) : Value(Decimal(digits))}};
  };

  for (int i = 0; i < 3; ++i) store.run("UPDATE t SET v = v + :n WHERE id = 1", given("1.123"));
  CHECK(store.shown("SELECT v FROM t WHERE id = 1") == "'3.369000000000000000'");
  CHECK(store.shown("SELECT 3.30 >= :n * 3", given("1.10")) == "1");

  const std::string digits = "1.000000000000000001";
  const auto with_literal = [&](std::string sql) {
    for (std::size_t at = 0; (at = sql.find(":n")) != std::string::npos;) sql.replace(at, 2, digits);
    return sql;
  };
  for (const std::string condition : {"v = :n",
                                      ":n = t.v",
                                      "v > :n",
                                      "v <> :n",
                                      "v IN (:n, 5)",
                                      "v NOT IN (5, :n)",
                                      ":n IN (v, 5)",
                                      "v BETWEEN 0 + 0 AND :n",
                                      "v NOT BETWEEN :n AND :n",
                                      "v * 2 = 2.0 * :n",
                                      "v + 0 = :n",
                                      "v - :n = 0",
                                      "v + -:n = 0",
                                      "v - (:n) = 0",
                                      "v - abs(:n) = 0",
                                      "v - coalesce(:n, 0.0) = 0",
                                      "v - CASE WHEN id > 0 THEN :n ELSE 0.0 END = 0",
                                      "greatest(v, :n) = v AND least(v, :n) = v",
                                      "least(v + 0, :n) - v = 0",
                                      "nullif(v, :n) IS NULL",
                                      "CASE v WHEN :n THEN 1 END = 1",
                                      "(SELECT min(v) FROM t) = :n AND id = 1",
                                      "1.000000000000000002 > :n",
                                      "v = round(:n, 18)"}) {
    CAPTURE(condition);
    const std::string sql = "SELECT CAST(sum(id * id) AS decimal(9)) FROM t WHERE " + condition;
    CHECK(store.shown(sql, given(digits)) == "'" + store.other.query(with_literal(sql)).at(0).at(0) + "'");
  }
  store.run("UPDATE t SET v = least(v, :n) WHERE id = 3", given(digits));
  CHECK(store.value("SELECT v FROM t WHERE id = 3").text() == digits);
}

TEST_CASE("arithmetic and comparison with a decimal are exact however it is given") {
  Store store(GENERATE(Engine::postgres, Engine::mysql));
  store.other.query("CREATE TABLE t (id integer, v decimal(30,18))");
  for (const char* const form : {"text", "Decimal", "column"}) check_exactness(store, form);
  CHECK(store.shown("SELECT :a * :b - 27021597764222978 = 1", {{"a", "9007199254740993"}, {"b", "3"}}) ==
        "1");
  CHECK(store.shown("SELECT :a + :b", {{"a", 9'007'199'254'740'993}, {"b", -2}}) == "9007199254740991");
  CHECK(store.shown("SELECT :a * :b", {{"a", Decimal("1.10")}, {"b", 3}}) == "'3.30'");
  CHECK(store.shown("SELECT round(:a, 2)", {{"a", "1.005"}}) == "'1.01'");

  CHECK(run_cli({"exec", store.resource + "=UPDATE t SET v = v + :n", "--set", "n=1.123"}).status == 0);
  CHECK(store.other.query("SELECT v FROM t WHERE id = 1") == Rows{{"4.492000000000000000"}});
}

TEST_CASE("text that looks like a number stays text beside a text column") {
  Store store(GENERATE(from_range(all_engines)));
  CAPTURE(store.engine);
  store.other.query("CREATE TABLE t (code varchar(9), v decimal(9,2))");
  for (const char* const code : {"1.10", "1.1", "01.10"})
    store.run("INSERT INTO t VALUES (:code, 0.0 + :code)", {{"code", code}});
  for (const std::string condition : {"code = :c", "code IN (:c, :c)", "code BETWEEN :c AND :c", "code >= :c",
                                      "lower(code) = :c", "code LIKE :c", "code IN (:c) AND v IN (:c)",
                                      "code = :c AND v - :c = 0", "nullif(code, :c) IS NULL"}) {
    CAPTURE(condition);
    CHECK(store.shown("SELECT min(code) FROM t WHERE " + condition, {{"c", "1.10"}}) == "'1.10'");
  }
  CHECK(store.shown("SELECT count(*) FROM t WHERE code = :c", {{"c", Decimal("1.10")}}) == "1");
}

TEST_CASE("SQLite compares a Decimal with an expression as a number") {
  Store store(Engine::sqlite);
  CHECK(store.shown("SELECT sum(balance) > :n FROM accounts", {{"n", Decimal("1.50")}}) == "1");
  CHECK(store.shown("SELECT count(*) FROM (SELECT 2.5 * 1 AS total) WHERE total > :n",
                    {{"n", Decimal("1.50")}}) == "1");
}

TEST_CASE("on SQLite a Decimal does what its literal does wherever no column gives it a type") {
  Store store(Engine::sqlite);
  store.other.query(
      "CREATE TABLE t (v numeric, doc text, total text);"
      "INSERT INTO t VALUES (1.5, '{\"price\": 1.5}', NULL), (100, '{}', NULL)");
  for (const std::string sql :
       {"SELECT sum(v - min(v, :n)) FROM t", "SELECT sum(max(:n, v) * 2) FROM t",
        "SELECT count(*) FROM t HAVING sum(v) > (:n)", "SELECT count(*) FROM t WHERE (v + 0) <= (:n)",
        "SELECT count(*) FROM t WHERE v + 0 BETWEEN (:n) AND (:n)",
        "SELECT count(*) FROM t WHERE :n = doc ->> '$.price'", "SELECT :n IN (1.5, 2.5)",
        "SELECT :n NOT IN (SELECT v + 0 FROM t)", "SELECT CASE :n WHEN 1.5 THEN 1 END",
        "SELECT count(nullif(v, :n)) FROM t", "SELECT count(nullif(:n, v)) FROM t",
        "SELECT min(v) AS low FROM t HAVING low = :n", "SELECT min(v) low FROM t HAVING low = :n",
        "SELECT count(*) FROM (SELECT v * 1 AS W FROM t) s WHERE :n = s.w AND w IN (:n)"}) {
    CAPTURE(sql);
    CHECK(store.shown(sql, {{"n", Decimal("1.50")}}) ==
          store.shown(boost::replace_all_copy(sql, ":n", "1.50")));
  }
  CHECK(store.shown("SELECT sum(v - min(v, :n)) FROM t", {{"n", "1.50"}}) == store.shown("SELECT 98.5"));
  store.run("UPDATE t SET total = :n FROM (SELECT sum(v) AS total FROM t)", {{"n", Decimal("1.50")}});
  CHECK(store.shown("SELECT min(total) FROM t") == "'1.50'");
}

TEST_CASE("on SQLite text is a number beside an expression that gives one and stays text beside any other") {
  Store store(Engine::sqlite);
  store.other.query(
      "CREATE TABLE t (qty integer, \"Unit Price\" decimal(9,2), v real, code text, day date);"
      "INSERT INTO t VALUES (2, 10.5, 1.5, '1.50', '2024-01-05'), (1, 0.75, 100, '007', NULL)");
  const auto check_as = [&](const std::string& sql, const std::string& literal) {
    CAPTURE(sql);
    CHECK(store.shown(sql, {{"n", "1.50"}}) == store.shown(boost::replace_all_copy(sql, ":n", literal)));
  };
  for (const std::string condition :
       {"qty * v > :n", ":n < t.qty * v", "v + 0 = :n", "-v < :n AND abs(v) > :n", "(v) + 1 BETWEEN :n AND 9",
        "round(v, 1) NOT BETWEEN 0 AND :n", "v * 1 IN (:n, 7)", ":n IN (SELECT v * 1 FROM t)",
        "coalesce([unit price], 0) > :n", "coalesce(v, 0) = coalesce(:n, 0)", "(SELECT max(v) FROM t) > :n",
        "CASE WHEN qty > 0 THEN v ELSE NULL END > :n", "CASE v * 1 WHEN :n THEN 1 END",
        "nullif(v, :n) IS NULL"})
    check_as("SELECT count(*) FROM t WHERE " + condition, "1.50");
  for (const std::string sql :
       {"SELECT sum(v) > :n FROM t", "SELECT sum(min(v, :n)) FROM t", "SELECT min(v, :n) FROM t",
        "SELECT max(v) AS v FROM t GROUP BY qty HAVING max(v) > :n",
        "SELECT count(*) FROM (SELECT qty * v AS cost FROM t) WHERE cost > :n"})
    check_as(sql, "1.50");
  for (const std::string condition :
       {"+code = :n", "coalesce(code, 0) = :n", "trim(code) = :n", "qty || '.50' = :n", ":n = v || '0'",
        "max(code, :n) = '1.50'", "coalesce(day, '1') < :n"})
    check_as("SELECT count(*) FROM t WHERE " + condition, "'1.50'");
  store.other.query("CREATE VIEW codes AS SELECT trim(code) AS v FROM t");
  for (const std::string sql :
       {"SELECT count(*) FROM (SELECT trim(code) AS v FROM t) WHERE v = :n",
        "SELECT count(*) FROM (SELECT trim(code) v, qty FROM t) WHERE v = :n",
        "SELECT count(*) FROM (SELECT 0 AS c UNION ALL SELECT code FROM t) WHERE c = :n",
        "SELECT :n IN (SELECT 0 UNION SELECT code FROM t)",
        "SELECT count(*) FROM t, codes WHERE coalesce(codes.v, 0) = :n",
        "WITH c (v) AS (SELECT trim(code) FROM t) SELECT count(*) FROM c WHERE v = :n",
        "SELECT count(*) FROM (SELECT 1 AS value) WHERE :n IN (SELECT value FROM json_each('[\"1.50\"]'))"})
    check_as(sql, "'1.50'");
  check_as("WITH c AS (SELECT qty * v cost FROM t) SELECT count(*) FROM c JOIN main.t WHERE cost > :n",
           "1.50");
  for (const std::string code : {"007", "12345678901234567890123"})
    CHECK(store.value("SELECT nullif(:n, 0)", {{"n", code}}) == code);
}

TEST_CASE("decimals that meet only each other or a number are compared as numbers") {
  Store store(GENERATE(from_range(all_engines)));
  const bool is_sqlite = store.engine == Engine::sqlite;
  const std::string least = is_sqlite ? "min" : "least";
  const auto holds = [&](const std::string& condition, const Parameters& values) {
    CAPTURE(store.engine, condition, show(values.at("a")), show(values.at("b")));
    CHECK(store.shown("SELECT count(*) FROM accounts WHERE id = 1 AND " + condition, values) == "1");
  };
  for (const Parameters& values : {Parameters{{"a", "100.00"}, {"b", "20.50"}},
                                   {{"a", 100}, {"b", "20.50"}},
                                   {{"a", "100"}, {"b", "20.50"}},
                                   {{"a", Decimal("100.00")}, {"b", Decimal("20.50")}}}) {
    for (const std::string& condition :
         std::vector<std::string>{":a >= :b",
                                  "NOT :a < :b",
                                  ":b < 100",
                                  "-1 < :b AND :b <> 20",
                                  ":b BETWEEN 3 AND :a",
                                  ":a NOT BETWEEN 0 AND :b",
                                  "CASE WHEN :a > :b THEN 1 ELSE 0 END = 1",
                                  least + "(:a, :b) * 2 = 41",
                                  least + "(:b, 100) + 0 < 21",
                                  "coalesce(:b, 0) * 2 = 41",
                                  ":a >= (:b)",
                                  ":b < coalesce(:a, :a)",
                                  ":b < coalesce(:a, 0)",
                                  ":b < CASE WHEN accounts.id = 1 THEN :a ELSE 0 END",
                                  "CASE id WHEN 1 THEN coalesce(:a, :b) END > :b",
                                  ":b < CASE WHEN :a > :b THEN :a ELSE :b END",
                                  "((:b)) < (:a)",
                                  ":b BETWEEN (3) AND (:a)",
                                  ":b <= " + least + "(:a, 1000)",
                                  least + "(:a, coalesce(:a, 50), :b) < 21"})
      holds(condition, values);
  }
  holds(":a < 9.99 AND :a < :b", {{"a", "5"}, {"b", 10.5}});
  holds(":b < CASE WHEN :c = 'x' THEN :a END", {{"a", "100.00"}, {"b", "20.50"}, {"c", "x"}});
  if (store.engine != Engine::postgres)
    holds(":b < " + std::string(is_sqlite ? "iif" : "if") + "(id IN (1, 2), :a, :b)",
          {{"a", "100.00"}, {"b", "20.50"}});
  CHECK(store.shown("SELECT max(CASE WHEN id = 1 THEN :a ELSE :b END) = 19.99 FROM accounts",
                    {{"a", "19.99"}, {"b", "4.50"}}) == "1");
  holds(":a = :b", {{"a", "1.10"}, {"b", "1.1"}});
  holds(":a <> :b", {{"a", "01.10"}, {"b", "1.1"}});
  holds(":a < :b", {{"a", "10.5"}, {"b", "9 apples"}});
  holds("balance * 2 IN (:a, :b) AND CASE balance * 2 WHEN :a THEN 1 END = 1",
        {{"a", Decimal("200.00")}, {"b", 1}});
}

TEST_CASE("a decimal as text is stored through a choice or a cast as its literal is") {
  Store store(GENERATE(Engine::postgres, Engine::mysql));
  store.other.query("CREATE TABLE pay (v decimal(20,2))");
  const std::string whole = store.engine == Engine::postgres ? "integer" : "signed";
  for (const auto& [expression, expected] :
       std::map<std::string, std::string>{{"least(:a, :b)", "'20.75'"},
                                          {"greatest(:b, 0)", "'20.75'"},
                                          {"coalesce(:b, 0)", "'20.75'"},
                                          {"CASE WHEN 1 = 1 THEN :b ELSE 0 END", "'20.75'"},
                                          {"CAST(:b AS " + whole + ")", "'21.00'"}}) {
    CAPTURE(store.engine, expression);
    CHECK(stored_by(store, "INSERT INTO pay VALUES (" + expression + ")",
                    {{"a", "100.00"}, {"b", "20.75"}}) == expected);
  }
  store.other.query("INSERT INTO pay VALUES (123456789012345678.91)");
  for (const std::string condition : {"(1, v) IN ((1, :p), (5, 5))", "(1, v) = (1, :p)"}) {
    CAPTURE(store.engine, condition);
    CHECK(store.shown("SELECT count(*) FROM pay WHERE " + condition, {{"p", "123456789012345678.90"}}) ==
          "0");
    CHECK(store.shown("SELECT count(*) FROM pay WHERE " + condition, {{"p", "123456789012345678.91"}}) ==
          "1");
  }
}

TEST_CASE("a Decimal is digits with a sign and a point and a value gives them as text") {
  for (const char* const text : {"0", "-1.10", "+.5", "7."}) CHECK(Value(Decimal(text)).text() == text);
  for (const char* const text : {"", "-", ".", "1.2.3", "1e3", "1,5", " 1", "NaN", "--1", "1; DROP"})
    CHECK_THROWS_WITH(Decimal(text), has("is not a decimal"));
  CHECK(Value(true).integer() == 1);
}

}  // namespace
}  // namespace flextx::test
