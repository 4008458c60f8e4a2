// Where a script divides, without a database.
#include "sql/splitter.hpp"

#include "tests/support/catch.hpp"

namespace flextx::sql {
namespace {

using namespace std::string_literals;

constexpr Dialect postgres{Dialect::Family::postgres, false};
constexpr Dialect mysql{Dialect::Family::mysql, true};
constexpr Dialect sqlite{Dialect::Family::sqlite, false};

// Each statement as <line:text>, and then any refusal.
std::string divide(const std::string& script, Dialect dialect) {
  std::string all;
  try {
    for (Splitter splitter(script); const auto statement = splitter.next(dialect);)
      all.append("<").append(std::to_string(statement->line)).append(":").append(statement->sql).append(">");
  } catch (const BadScript& fault) {
    all.append("line ").append(std::to_string(fault.line())).append(": ").append(fault.what());
  }
  return all;
}

TEST_CASE("only white space and closed comments and terminators lie between statements") {
  const auto [dialect, script, expected] = GENERATE(table<Dialect, std::string, std::string>({
      {postgres, "-- a;\n;; a;\n/*+ h */\nb; /* /* c; */ */ -- d", "<2:a><4:/*+ h */\nb>"},
      {postgres, "1; 'a'; (); $$b$$; \"c\"; *", "<1:1><1:'a'><1:()><1:$$b$$><1:\"c\"><1:*>"},
      {postgres, "\\restrict k1\na;\n\\unrestrict k1\n", "<2:a>"},
      {mysql, "/*!1 a */; /*M! b */;# c;\n--d\n1--2; /* /* */ e",
       "<1:/*!1 a */><1:/*M! b */><3:1--2><3:/* /* */ e>"},
      {mysql, "a\\g b \\N\\G c", "<1:a><1:b \\N><1:c>"},
      {mysql, "delimiter $$\na$$ b; c1$$\nDELIMITER ';' -- back\nd$$;", "<2:a><2:b><2:c1><4:d$$>"},
      {mysql, "DELIMITER //\nDECLARE a; BEGIN b; END//", "<2:DECLARE a; BEGIN b; END>"},
      {sqlite, "a\nGO\nSELECT 4\n/\n2\n/ -- c\nSELECT\ngo\nFROM t",
       "<1:a\n><3:SELECT 4\n/\n2\n><7:SELECT\ngo\nFROM t>"},
  }));
  CHECK(divide(script, dialect) == expected);
}

TEST_CASE("a semicolon in a quote or a block ends no statement") {
  const auto [dialect, sql] = GENERATE(table<Dialect, std::string>({
      {postgres, R"(a ';\' E'\';' "\" $$;$$ $a$ $$; $a$ b$$)"},
      {postgres, "a E'' -- b\n'\\';'"},
      {{Dialect::Family::postgres, true}, R"(a '\';' "\")"},
      {postgres, "CREATE RULE r AS ON DELETE TO t DO (a; b)"},
      {postgres,
       "CREATE OR REPLACE FUNCTION begin() BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END AS end; b; END"},
      {postgres, "CREATE PROCEDURE p() BEGIN ATOMIC END"},
      {postgres, "SELECT function, begin atomic FROM t"},
      {postgres, "COPY (SELECT * FROM stdin) TO '/file'"},
      {mysql, R"(a '\';' "\";" `;\` /*! '*/;' /* ; */ */)"},
      {{Dialect::Family::mysql, false}, R"(a ';\' ";\")"},
      {{Dialect::Family::mysql, true, true}, R"(a '\';' ";\")"},
      {mysql, "BEGIN"},
      {mysql, "BEGIN NOT ATOMIC END"},
      {mysql,
       "a: BEGIN NOT ATOMIC BEGIN NOT ATOMIC SELECT begin, end, IF(a, b, c), REPEAT(a, 2); END; END a"},
      {mysql,
       "BEGIN NOT ATOMIC DECLARE EXIT HANDLER FOR 1062, NOT FOUND, SQLSTATE VALUE '1' BEGIN a; END; END"},
      {mysql,
       "IF CASE WHEN a THEN IF(b, 1, 0) END THEN IF c THEN d; END IF; ELSEIF :e THEN BEGIN END; ELSE f; END "
       "IF"},
      {mysql,
       "CASE a WHEN 1 THEN b; WHEN 2 THEN CASE WHEN c THEN d; END CASE; ELSE DO IF(1, 2, 3); END CASE"},
      {mysql, "WHILE a DO `b` :LOOP REPEAT c; UNTIL end END REPEAT; END LOOP; END WHILE"},
      {mysql, "FOR i IN 1..3 DO SELECT 1 FOR UPDATE; END FOR"},
      {mysql, "CREATE PROCEDURE p(begin INT) BEGIN DROP TABLE IF EXISTS t; END"},
      {mysql, "CREATE TRIGGER t BEFORE INSERT ON u FOR EACH ROW IF a THEN b; END IF"},
      {mysql, "CREATE TEMPORARY TABLE t AS SELECT event, begin FROM u"},
      {sqlite, R"(a ';\' ";" `;` [;'])"},
      {sqlite, "CREATE TEMP TRIGGER t AFTER DELETE ON u BEGIN SELECT CASE WHEN a THEN 1 END; b; END"},
  }));
  CHECK(divide(sql + ";z", dialect) ==
        "<1:" + sql + "><" + std::to_string(std::ranges::count(sql, '\n') + 1) + ":z>");
}

TEST_CASE("text that cannot be a statement is refused with its line") {
  const auto [dialect, text, complaint] = GENERATE(table<Dialect, std::string, std::string>({
      {postgres, "/* from import/*.csv */", "a comment is never closed; PostgreSQL's comments nest"},
      {postgres, "b $x$ $y$", "the quote $x$ is never closed"},
      {postgres, "b E'\\'", "the quote E' is never closed"},
      {postgres, "b (", "this ( is never closed"},
      {postgres, "CREATE FUNCTION f() BEGIN ATOMIC", "this BEGIN is never closed"},
      {postgres, "\\i other.sql", "\\i is a command of psql"},
      {postgres, "SELECT 1 \\gset", "\\gset is a command of psql"},
      {postgres, "\\restrict k; DELETE FROM t", "\\restrict is a command of psql"},
      {postgres, "COPY t (a) FROM stdin;\nit's\n\\.", "COPY FROM stdin needs psql"},
      {postgres, "-- \0 b"s, "there is a NUL byte"},
      {mysql, "/*!40101 b", "a comment is never closed"},
      {mysql, "b `", "the quote ` is never closed"},
      {mysql, "# b\rc", "a comment goes on past a carriage return"},
      {mysql, "b \\c", "\\c is a command of the mysql client"},
      {mysql, "source other.sql", "source is a command of the mysql client"},
      {mysql, "DELIMITER ; DELETE FROM t", "DELIMITER takes one word"},
      {mysql, "DELIMITER", "DELIMITER takes one word"},
      {mysql, "IF a THEN", "this IF is never closed"},
      {sqlite, "b /* c", "a comment is never closed"},
      {sqlite, "b [", "the quote [ is never closed"},
      {sqlite, ".read other.sql", ".read is a command of sqlite3"},
      {sqlite, "# it's", "# begins a comment only"},
      {sqlite, "b\0"s, "there is a NUL byte"},
  }));
  CHECK_THAT(divide("a;\n\n" + text + "\nz;\n", dialect), test::has("<1:a>line 3: " + complaint));
}

}  // namespace
}  // namespace flextx::sql
