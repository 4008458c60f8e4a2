#include "tests/integration/scripts/generator.hpp"

#include <boost/algorithm/string/replace.hpp>
#include <random>

#include "tests/support/database.hpp"

namespace flextx::test {
namespace {

using Choices = std::vector<std::string>;

constexpr int statements_in_script = 40;

class Generator {
 public:
  Generator(Engine engine, unsigned seed)
      : engine_(engine), random_(seed), has_blocks_(engine != Engine::mysql || is_mariadb()) {}

  RandomScript script() {
    for (int i = 0; i < statements_in_script; ++i) {
      add(gap());
      const std::size_t kind = below(8);
      if (kind == 0 && engine_ != Engine::sqlite) {
        change_quoting();
      } else if (kind == 1 && engine_ == Engine::mysql) {
        add_with_delimiter();
      } else if (kind == 2 && has_blocks_) {
        add_block();
      } else {
        add(insert());
        add(any({";", ";\n", ";;\n"}));
      }
    }
    add(insert());
    return script_;
  }

 private:
  std::size_t below(std::size_t limit) { return random_() % limit; }
  std::string any(const Choices& choices) { return choices[below(choices.size())]; }

  void add(const std::string& text) {
    script_.text += text;
    script_.for_client += text;
  }

  // Puts something new in the place of each {name}, from left to right.
  std::string fill(std::string form) {
    for (std::size_t at = 0; (at = form.find('{', at)) != std::string::npos;) {
      const std::size_t size = form.find('}', at) + 1 - at;
      const std::string name = form.substr(at, size);
      const std::string part = name == "{insert}" ? insert() : (name == "{text}" ? literal() : gap());
      form.replace(at, size, part);
      at += part.size();
    }
    return form;
  }

  std::string noise(const Choices& without = {}) {
    std::string text;
    for (std::size_t count = below(5); count > 0; --count) {
      const std::string piece = any({";", "'", "\"", "`", "\\", "--", "-- ", "#", "/* ", " */", "$$", " :n",
                                     "?", "(", "[", "é", " END; ", "\n"});
      if (std::ranges::count(without, piece) == 0) text += piece;
    }
    return text;
  }

  std::string gap() {
    switch (below(7)) {
      case 0: return " -- " + noise({"\n"}) + "\n";
      case 1: return " /* " + noise({"/* ", " */", "\\"}) + " */ ";
      case 2:
        if (engine_ == Engine::postgres) return " /* /* " + noise({"/* ", " */"}) + " */ ; */ ";
        return engine_ == Engine::mysql ? " # " + noise({"\n"}) + "\n" : " /* import/*.csv */ ";
      case 3: return "\n";
      default: return " ";
    }
  }

  std::string quote(char mark, bool backslashes) {
    const std::string single(1, mark);
    std::string text = noise();
    if (backslashes) boost::replace_all(text, "\\", "\\\\");
    boost::replace_all(text, single, backslashes && below(2) == 0 ? "\\" + single : single + single);
    return single + text + single;
  }

  std::string literal() {
    const std::size_t kind = below(4);
    if (engine_ == Engine::postgres && kind == 0) return "E" + quote('\'', true);
    if (engine_ == Engine::postgres && kind == 1) return "$q$" + noise() + " $q$";
    if (engine_ == Engine::mysql && kind == 0 && !ansi_quotes_) return quote('"', backslashes_);
    if (engine_ == Engine::mysql && kind == 1)
      return "/*!40101 CONCAT('x;*/', */ " + quote('\'', backslashes_) + " /*!40101 ) */";
    return quote('\'', backslashes_);
  }

  std::string insert() {
    const std::string id = std::to_string(++notes_);
    if (below(3) > 0) return fill("INSERT{ }INTO notes VALUES{ }(" + id + ",{ }{text}){ }");
    // In a routine's body, psql takes a column called begin for the start of a block.
    const Choices names{engine_ == Engine::mysql ? "`a;'`" : "\"a;'\\\"",
                        engine_ == Engine::sqlite ? "[;']" : (engine_ == Engine::mysql ? "begin" : "atomic")};
    const std::string name = any(names);
    return fill("INSERT INTO notes SELECT " + id + " AS " + name + ", CASE WHEN 1 = 1 THEN {text}{ }END");
  }

  // On a line of its own, as psql learns the mode only between lines.
  void change_quoting() {
    backslashes_ = below(2) == 0;
    ansi_quotes_ = below(2) == 0;
    if (engine_ == Engine::postgres) {
      add(any({"SET standard_conforming_strings = '",
               "SELECT set_config('standard_' || 'conforming_strings', '"}));
      add(std::string(backslashes_ ? "off'" : "on'") +
          (script_.text.ends_with("= '") ? ";\n" : ", false);\n"));
    } else {
      add(std::string("SET sql_mode = '") + (backslashes_ ? "" : "NO_BACKSLASH_ESCAPES,") +
          (ansi_quotes_ ? "ANSI_QUOTES," : "") + "STRICT_ALL_TABLES';\n");
    }
  }

  std::string compound() {
    return fill(any(
        {"BEGIN NOT ATOMIC{ }{insert};{ }BEGIN {insert}; END; END",
         "IF CASE WHEN 1 THEN 0 END THEN {insert}; ELSE{ }{insert}; END{ }IF",
         "BEGIN NOT ATOMIC a: LOOP {insert}; LEAVE a; END LOOP a; REPEAT {insert}; UNTIL 1 END REPEAT; END",
         ("BEGIN NOT ATOMIC DECLARE EXIT HANDLER FOR SQLSTATE '45000' BEGIN {insert}; END; "
          "SIGNAL SQLSTATE '45000'; END"),
         "CASE 2 WHEN 1 THEN {insert}; WHEN 2 THEN WHILE 0 DO {insert}; END WHILE; END CASE"}));
  }

  void add_with_delimiter() {
    const std::string delimiter = any({"$$", "//", ";;", "|"});
    const std::string body = has_blocks_ && below(2) == 0 ? compound() : fill("{insert}; {insert}");
    add("\nDELIMITER " + delimiter + "\n" + body + delimiter + "\nDELIMITER ;\n");
  }

  void add_block() {
    const std::string name = "b" + std::to_string(++notes_);
    if (engine_ == Engine::mysql) {
      const std::string block = compound();
      script_.text += block + ";\n";
      script_.for_client += "\nDELIMITER //\n" + block + "//\nDELIMITER ;\n";
    } else if (engine_ == Engine::sqlite) {
      add(fill("CREATE TEMP TABLE " + name + " (i); CREATE TEMP TRIGGER t" + name + " AFTER INSERT ON " +
               name + " BEGIN {insert};{ }{insert};{ }END; INSERT INTO " + name + " VALUES (1)\n"));
      add(any({";", "GO\n", "/\n"}) + "SELECT 1;");
    } else {
      add(fill(any(
          {"DO $d$BEGIN {insert}; {insert}; END$d$;",
           "CREATE PROCEDURE " + name + "() LANGUAGE sql BEGIN{ }ATOMIC {insert}; {insert};{ }END; CALL " +
               name + "(); DROP PROCEDURE " + name + ";",
           "CREATE TABLE " + name + " (i int); CREATE RULE r AS ON INSERT TO " + name +
               " DO ({insert}; {insert}); INSERT INTO " + name + " VALUES (1); DROP TABLE " + name + ";"})));
    }
  }

  Engine engine_;
  std::mt19937 random_;
  bool has_blocks_;
  bool backslashes_ = engine_ == Engine::mysql;
  bool ansi_quotes_ = false;
  int notes_ = 0;
  RandomScript script_;
};

}  // namespace

RandomScript random_script(Engine engine, unsigned seed) { return Generator(engine, seed).script(); }

std::string damaged(std::string text, unsigned seed) {
  std::mt19937 random(seed);
  const Choices slips{"/* ", "/* a/*.csv */", "'", "\"", "$$", "(", "1;", "\\x\n", ".x\n", "/*! "};
  const std::size_t line = text.rfind('\n', random() % text.size()) + 1;
  return text.insert(line, slips[random() % slips.size()]);
}

}  // namespace flextx::test
