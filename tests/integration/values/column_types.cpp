#include "tests/integration/values/column_types.hpp"

#include <array>
#include <bit>
#include <charconv>
#include <cmath>
#include <random>

#include "tests/support/database.hpp"

namespace flextx::test {
namespace {

using Literals = std::vector<std::string>;

constexpr std::size_t values_of_a_number = 12;

template <class Real, class Bits>
Literals with_random_reals(Literals literals, const std::string& quote) {
  std::mt19937_64 random(sizeof(Real));
  while (literals.size() < values_of_a_number) {
    const auto real = std::bit_cast<Real>(static_cast<Bits>(random()));
    std::array<char, 32> digits{};
    std::to_chars(digits.begin(), digits.end(), real, std::chars_format::scientific);
    if (std::isfinite(real)) literals.push_back(std::string(quote).append(digits.data()).append(quote));
  }
  return literals;
}

// Of up to 12 digits before the point, and 18 after it.
Literals money_amounts() {
  Literals literals{"0", "1.10", "-0.000000000000000001", "999999999999.999999999999999999"};
  std::mt19937_64 random(30);
  while (literals.size() < values_of_a_number) {
    literals.push_back(std::to_string(random() % 1'000'000'000'000));
    literals.back().append(".").append(std::to_string(random() % 1'000'000'000'000'000'000));
  }
  return literals;
}

const Literals big_integers{
    "0", "1", "2147483648", "9007199254740993", "9223372036854775807", "-9223372036854775808"};
const Literals texts{"''",         "' '",      "'007'",       "'1.10'", "'NULL'", "'it''s :a ? $1 \"b\"'",
                     "'žluť 😀 '", "'a\nb\t'", "'01/03/2024'"};

std::vector<ColumnType> postgres_base_types() {
  return {
      {"smallint", {"0", "1", "-32768", "32767"}},
      {"integer", {"0", "1", "-2147483648", "2147483647"}},
      {"bigint", big_integers},
      {"oid", {"0", "4294967295"}},
      {"numeric", {"1.500", "1e-100", "1e200", "'NaN'", "'Infinity'", "'-Infinity'"}},
      {"numeric(30,18)", money_amounts()},
      {"real",
       with_random_reals<float, std::uint32_t>(
           {"0.1", "'-0'", "'NaN'", "'-Infinity'", "'3.4028235e38'", "'1e-45'", "'7.038531e-26'"}, "'")},
      {"float8", with_random_reals<double, std::uint64_t>(
                     {"1/3.0", "'-0'", "'NaN'", "'Infinity'", "'1.7976931348623157e308'", "'5e-324'"}, "'")},
      {"money", {"0", "-1234.56", "'92233720368547758.07'"}},
      {"boolean", {"true", "false"}},
      {"\"char\"", {"'a'", "''"}},
      {"char(20)", texts},
      {"varchar(20)", texts},
      {"text", texts},
      {"name", texts},
      {"bytea", {"''", R"('\x00ff5c27')", R"('\x5c783030')"}},
      {"date", {"'2024-03-01'", "'0001-02-03 BC'", "'0012-11-10'", "'5874897-12-31'", "'infinity'"}},
      {"time", {"'00:00'", "'24:00'", "'10:30:00.000001'"}},
      {"timetz", {"'10:30+05:45'", "'23:59:59.999999-15:59'"}},
      {"timestamp", {"'2024-03-01 10:30:00.000001'", "'0099-01-02 00:00 BC'", "'-infinity'"}},
      {"timestamptz",
       {"'2024-03-01 10:30+00'", "'2024-10-27 00:30+00'", "'2024-10-27 01:30+00'", "'1800-01-02 00:00+00'"}},
      {"interval",
       {"'0'", "'-1 day -02:03:04.5'", "'-1 day +02:00'", "'-1 year -2 months'", "'1 year -3 days'"}},
      {"uuid", {"'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'"}},
      {"json", {R"('{"b":  1, "b": 1.0}')", "'1.10'"}, false},
      {"jsonb", {R"('{"a": [1.000000000000000001, null]}')", "'null'", "'1.10'"}},
      {"jsonpath", {"'$.a[*] ? (@ > 1.5)'"}, false},
      {"xml", {"'<a b=\"c\">d</a>'", "'text'"}, false},
      {"inet", {"'10.0.0.1/8'", "'::1'"}},
      {"cidr", {"'10.0.0.0/8'"}},
      {"macaddr", {"'08:00:2b:01:02:03'"}},
      {"macaddr8", {"'08:00:2b:01:02:03:04:05'"}},
      {"bit(3)", {"B'001'", "B'110'"}},
      {"varbit", {"B''", "B'0010'"}},
      {"point", {"point(1/3.0, -1e300)"}, false},
      {"line", {"line(point(0, 1), point(3, 2))"}},
      {"lseg", {"lseg(point(1/3.0, 1), point(3, 2))"}},
      {"box", {"box(point(1/3.0, 1), point(3, 2))"}},
      {"path", {"'[(0.30000000000000004,1),(2,3)]'"}},
      {"polygon", {"'((0.30000000000000004,1),(2,3),(4,0))'"}, false},
      {"circle", {"circle(point(0, 0), 1/3.0)"}},
      {"tsvector", {"'a:1A b:2'", "''"}},
      {"tsquery", {"'a & !b:*'"}},
      {"pg_lsn", {"'16/B374D848'"}},
      {"pg_snapshot", {"'10:20:14,15'"}, false},
      {"tid", {"'(1,2)'"}},
      {"xid", {"'4294967295'"}},
      {"xid8", {"'18446744073709551615'"}},
      {"regclass", {"'pg_class'"}, false},
  };
}

// The base types, and those that are made from them.
std::vector<ColumnType> postgres_types(const Client& client) {
  client.query(
      "CREATE TYPE mood AS ENUM ('1', 'sad', ''); CREATE TYPE pair AS (day date, share float8); "
      "CREATE DOMAIN ratio AS real; CREATE DOMAIN flag AS boolean; CREATE DOMAIN birthday AS date");
  const std::vector<ColumnType> derived{
      {"int4range", {"'empty'", "'[1,)'"}},
      {"int8range", {"'(,9223372036854775806]'"}},
      {"numrange", {"'(1.10,2.500]'"}},
      {"daterange", {"'[2024-01-02,2024-03-01)'"}},
      {"tsrange", {"'[2024-01-02 10:30,)'"}},
      {"tstzrange", {"'[2024-01-02 10:30+00,2024-07-01 00:00+00)'"}},
      {"datemultirange", {"'{}'", "'{[2024-01-02,2024-03-01)}'"}},
      {"integer[]", {"'{}'", "'[0:1][2:3]={{1,NULL},{3,4}}'"}},
      {"real[]", {"'{0.1,16777215}'"}},
      {"float8[]", {"ARRAY[1/3.0]"}},
      {"text[]", {R"('{"", "NULL", NULL, "a,\"b"}')"}},
      {"bytea[]", {R"(ARRAY['\x00ff5c'::bytea])"}},
      {"timestamptz[]", {"'{2024-03-01 10:30+00}'"}},
      {"interval[]", {"'{-1 day -02:00}'"}},
      {"mood", {"'1'", "''"}},
      {"pair", {"ROW('2024-03-01', 1/3.0)", "ROW(NULL, 1)"}, false},
      {"ratio", {"0.1", "16777215"}},
      {"flag", {"true", "false"}},
      {"birthday", {"'2024-03-01'"}},
  };
  std::vector<ColumnType> types = postgres_base_types();
  types.insert(types.end(), derived.begin(), derived.end());
  return types;
}

std::vector<ColumnType> mysql_types() {
  const Literals bytes{"X''", "X'00FF5C27'", "X'303037'", "X'20'"};
  std::vector<ColumnType> types{
      {"boolean", {"true", "false"}},
      {"tinyint", {"-128", "127"}},
      {"smallint unsigned", {"0", "65535"}},
      {"mediumint", {"-8388608", "8388607"}},
      {"int unsigned", {"0", "4294967295"}},
      {"bigint", big_integers},
      {"bigint unsigned", {"0", "9223372036854775808", "18446744073709551614", "18446744073709551615"}},
      {"decimal(30,18)", money_amounts()},
      {"decimal(65,30)",
       {std::string(35, '9') + "." + std::string(30, '9'), "-0." + std::string(29, '0') + "1"}},
      {"decimal(6,2) zerofill", {"1.5"}},
      {"float", with_random_reals<float, std::uint32_t>({"0.1", "16777215", "3.402823e38", "1e-45"}, "")},
      {"float(7,4)", {"0.1", "-999.9999"}},
      {"double", with_random_reals<double, std::uint64_t>({"1e0/3", "1.7976931348623157e308", "5e-324"}, "")},
      {"bit(1)", {"0", "1"}},
      {"bit(64)", {"0", "49", "18446744073709551615"}},
      {"char(20) COLLATE utf8mb4_general_ci", texts},
      {"varchar(20)", texts},
      {"varchar(20) CHARACTER SET latin1", {"''", "'é€'"}},
      {"varchar(20) CHARACTER SET utf16", texts},
      {"tinytext", texts},
      {"text", texts},
      {"mediumtext", {"REPEAT('long', 20000)"}},
      {"longtext", texts},
      {"binary(4)", bytes},
      {"varbinary(4)", bytes},
      {"tinyblob", bytes},
      {"blob", bytes},
      {"mediumblob", bytes},
      {"longblob", bytes},
      {"enum('2', '1', '')", {"'1'", "'2'", "''"}},
      {"set('2', '1')", {"''", "'1'", "'2,1'"}},
      {"json", {R"('{"a": [0.1, null]}')", R"('"text"')", "'null'", "'1.5'"}},
      {"date", {"'2024-03-01'", "'0001-01-01'", "'9999-12-31'"}},
      {"time(6)", {"'-838:59:59'", "'00:00:00.000001'", "'-00:00:00.5'", "'100:00:00'"}},
      {"datetime(6)", {"'2024-03-01 10:30:00.000001'", "'9999-12-31 23:59:59.999999'"}},
      {"timestamp NULL", {"'2024-03-01 10:30:00'"}},
      {"timestamp(6) NULL",
       {"FROM_UNIXTIME(1)", "FROM_UNIXTIME(2147483647.999999)", "'2024-03-01 10:30:00.000001'"}},
      {"year", {"0", "1901", "2155"}},
      {"geometry", {"POINT(1e0/3, 2)", "ST_GeomFromText('LINESTRING(0 0, 1 1)')"}},
  };
  if (is_mariadb()) {
    types.push_back({"inet4", {"'10.0.0.1'"}});
    types.push_back({"inet6", {"'::1'", "'2001:db8::ff00:42:8329'"}});
    types.push_back({"uuid", {"'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'"}});
  }
  // MariaDB's client library refuses to read MySQL's own VECTOR.
  if (is_mariadb() && server_version(Engine::mysql) >= 110700)
    types.push_back({"vector(2)", {"X'CDCCCC3D000080BF'"}, false});
  return types;
}

// Any column can hold any value.
std::vector<ColumnType> sqlite_types() {
  Literals literals =
      with_random_reals<double, std::uint64_t>({"0.1", "1.0", "1/3.0", "9e999", "5e-324"}, "");
  for (const Literals& more :
       {big_integers, texts, Literals{"X''", "X'00FF'", "'a' || char(0) || 'b'", "CAST(X'FF' AS TEXT)"}})
    literals.insert(literals.end(), more.begin(), more.end());
  std::vector<ColumnType> types;
  for (const char* const declaration :
       {"", "INTEGER", "REAL", "TEXT", "BLOB", "DECIMAL(30,18)", "BOOLEAN", "DATETIME"})
    types.push_back({declaration, literals});
  return types;
}

}  // namespace

std::vector<ColumnType> column_types(Engine engine, const Client& client) {
  if (engine == Engine::postgres) return postgres_types(client);
  return engine == Engine::mysql ? mysql_types() : sqlite_types();
}

std::vector<Settings> output_settings(Engine engine) {
  if (engine == Engine::sqlite)
    return {{}, {"PRAGMA full_column_names = ON", "PRAGMA reverse_unordered_selects = ON"}};
  if (engine == Engine::postgres) {
    return {{},
            {"SET extra_float_digits = 0", "SET bytea_output = escape", "SET IntervalStyle = iso_8601"},
            {"SET DateStyle = 'SQL, DMY'", "SET TimeZone = 'Asia/Kolkata'", "SET extra_float_digits = -15"},
            {"SET DateStyle = 'Postgres, MDY'", "SET TimeZone = 'Europe/Dublin'",
             "SET IntervalStyle = postgres_verbose"},
            {"SET IntervalStyle = sql_standard", "SET standard_conforming_strings = off"},
            {"SET DateStyle = 'German, YMD'", "SET TimeZone = 'America/St_Johns'", "SET xmlbinary = hex"}};
  }
  std::vector<Settings> settings{
      {},
      {"SET sql_mode = ''", "SET time_zone = '+05:45'", "SET lc_time_names = 'de_DE'"},
      {"SET sql_mode = 'ANSI,PAD_CHAR_TO_FULL_LENGTH'", "SET div_precision_increment = 0"},
      {"SET sql_mode = 'TRADITIONAL,NO_BACKSLASH_ESCAPES'", "SET time_zone = '+13:00'"}};
  if (is_mariadb()) settings.push_back({"SET sql_mode = 'ORACLE,EMPTY_STRING_IS_NULL'"});
  return settings;
}

}  // namespace flextx::test
