#include "cli/script.hpp"

#include <boost/algorithm/string/predicate.hpp>
#include <boost/algorithm/string/replace.hpp>
#include <span>

#include "base/text.hpp"
#include "cli/commands.hpp"
#include "tx_api/config/text.hpp"

namespace flextx::cli {
namespace {

using Family = sql::Dialect::Family;

constexpr api::FileKind script_file{
    "SQL file", "correct the path after the @", std::size_t{16} * 1024 * 1024, false,
    "save the file as UTF-8, with binary data in hexadecimal (mysqldump's --hex-blob)"};

Family family_of(const tm::Settings& settings, const std::string& name) {
  std::vector<std::string_view> known;
  for (const tm::ResourceSettings& resource : settings.resources) {
    if (resource.name == name && !resource.driver.family)
      throw BadInput(name + ": it has a foreign switch, so it takes no SQL");
    if (resource.name == name) return *resource.driver.family;
    known.emplace_back(resource.name);
  }
  throw BadInput("there is no resource '" + name + "'; " + base::suggest(name, known));
}

// A file that has CRLF or CR for all its line ends reads as if it had LF. In any other a CR is data, as it is
// in a dump, though only psql keeps one that comes before an LF.
std::string with_plain_line_ends(std::string text, Family family) {
  if (text.find('\n') == std::string::npos) std::ranges::replace(text, '\r', '\n');
  const bool has_bare_lf =
      text.starts_with('\n') || std::ranges::adjacent_find(text, [](char one, char next) {
                                  return one != '\r' && next == '\n';
                                }) != text.end();
  if (has_bare_lf && family == Family::postgres) return text;
  return boost::replace_all_copy(text, "\r\n", "\n");
}

bool mentions(std::string_view sql, const char* word) {
  return boost::icontains(sql, word, std::locale::classic());
}

// MySQL restores the mode at the end of a routine. A function of PostgreSQL's can change it unseen.
bool may_set_quoting(std::string_view sql, const Script& script) {
  if (script.family == Family::sqlite) return false;
  const sql::Token first = sql::significant_token_from(sql, 0, {script.family, false});
  if (script.family == Family::postgres)
    return first.is_any({"reset", "rollback"}) || mentions(sql, "standard_conforming_strings");
  if (first.is("execute"))
    return script.text.find('\\') != std::string::npos && mentions(script.text, "sql_mode");
  return (first.is("set") || first.kind == sql::Token::Kind::executable_comment) && mentions(sql, "sql_mode");
}

// What a statement of SQLite's asks of PRAGMA foreign_keys, if it sets that.
std::optional<bool> foreign_keys_wanted(std::string_view sql) {
  const sql::Dialect dialect{Family::sqlite, false};
  if (!sql::significant_token_from(sql, 0, dialect).is("pragma")) return std::nullopt;
  std::vector<sql::Token> words;
  for (const std::string_view text : sql::significant_tokens(sql, dialect)) {
    const bool is_quoted = text.size() > 1 && text.find_first_of("'\"`[") == 0;
    if (is_quoted || sql::is_name_character(text.front()))
      words.push_back({sql::Token::Kind::word, is_quoted ? text.substr(1, text.size() - 2) : text});
  }
  if (words.size() < 3 || !words[words.size() - 2].is("foreign_keys")) return std::nullopt;
  const sql::Token& value = words.back();
  const bool is_number = value.text.find_first_not_of("0123456789") == std::string_view::npos;
  return is_number ? value.text.find_first_not_of('0') != std::string_view::npos
                   : value.is_any({"on", "true", "yes"});
}

}  // namespace

Script Script::read(const tm::Settings& settings, const std::string& argument) {
  const std::size_t equals = argument.find('=');
  if (equals == std::string::npos || !base::is_name(argument.substr(0, equals)))
    throw UsageError("exec takes RESOURCE=SQL or RESOURCE=@FILE");
  const std::string resource = argument.substr(0, equals);
  const Family family = family_of(settings, resource);
  const std::string given = argument.substr(equals + 1);
  if (!given.starts_with('@')) return {resource, family, "", given};
  const std::string file = given == "@-" ? "/dev/stdin" : given.substr(1);
  return {resource, family, file, with_plain_line_ends(api::read_unicode(file, script_file), family)};
}

std::string Script::place(std::size_t line) const {
  return (file.empty() ? resource + ", line " : file + ":") + std::to_string(line);
}

std::string Script::place_of_statement(std::size_t number, std::size_t line) const {
  const std::string statement = "statement " + std::to_string(number);
  if (!file.empty()) return statement + ", at " + place(line);
  return line == 1 ? statement : statement + ", at line " + std::to_string(line);
}

ScriptRunner::Quoting& ScriptRunner::quoting_of(const Script& script) {
  const Quoting usual{sql::Dialect::usual(script.family), script.family == Family::sqlite};
  return quoting_.try_emplace(script.resource, usual).first->second;
}

void ScriptRunner::ask_quoting(const Script& script) {
  const auto ask = [&](const char* sql) { return execute_(script.resource, sql).rows.at(0); };
  if (script.family == Family::postgres) {
    quoting_of(script) = {{script.family, ask("SHOW standard_conforming_strings").at(0).text() == "off"},
                          true};
    return;
  }
  // The LIMIT overrides sql_select_limit.
  const Row modes =
      ask("SELECT INSTR(@@SESSION.sql_mode, 'NO_BACKSLASH_ESCAPES') > 0, INSTR(@@SESSION.sql_mode, "
          "'ANSI_QUOTES') > 0 LIMIT 1");
  quoting_of(script) = {{script.family, modes.at(0) != Value(1), modes.at(1) == Value(1)}, true};
}

// Of the next statement.
bool ScriptRunner::depends_on_quoting(const Script& script, sql::Splitter splitter) {
  try {
    splitter.next(quoting_of(script).dialect);
  } catch (const sql::BadScript&) {  // Ignored: it may be sound in the session's mode.
  }
  return splitter.depended_on_quoting();
}

std::optional<sql::Splitter::Statement> ScriptRunner::next(const Script& script, sql::Splitter& splitter) {
  if (!quoting_of(script).is_known && depends_on_quoting(script, splitter)) ask_quoting(script);
  return splitter.next(quoting_of(script).dialect);
}

// The statements that follow would check and cascade otherwise than they do in sqlite3, in silence.
void ScriptRunner::refuse_ignored_pragma(const Script& script, const sql::Splitter::Statement& statement) {
  const std::optional<bool> wanted = foreign_keys_wanted(statement.sql);
  if (!wanted || execute_(script.resource, "PRAGMA foreign_keys").rows.at(0).at(0) == Value(*wanted ? 1 : 0))
    return;
  throw BadInput(script.place(statement.line) +
                 ": SQLite ignores PRAGMA foreign_keys in a transaction; set foreign_keys in the URL");
}

Wrapper ScriptRunner::wrapper_for(const Script& script) const {
  const std::span<const Script> later(&script + 1, std::to_address(scripts_.end()));
  return {isolation_, std::ranges::count(later, script.resource, &Script::resource) > 0};
}

void ScriptRunner::check() {
  std::set<std::string> changed;  // the resources whose quoting may be another by then
  for (const Script& script : scripts_) check(script, changed);
}

void ScriptRunner::check(const Script& script, std::set<std::string>& changed) try {
  sql::Splitter splitter(script.text);
  Wrapper wrapper = wrapper_for(script);
  for (bool is_first = true; !changed.contains(script.resource) || !depends_on_quoting(script, splitter);
       is_first = false) {
    const auto statement = next(script, splitter);
    if (!statement && is_first)
      throw BadInput(script.resource + ": there is no statement" +
                     (script.file.empty() ? "" : " in " + script.file));
    if (!statement) return wrapper.finish();
    if (wrapper.admit(*statement, quoting_of(script).dialect) && may_set_quoting(statement->sql, script))
      changed.insert(script.resource);
  }
} catch (const sql::BadScript& fault) {
  throw BadInput(script.place(fault.line()) + ": " + fault.what());
}

void ScriptRunner::run(const Guard& guard, Results& results) {
  for (const Script& script : scripts_) run(script, guard, results);
  place_.clear();
}

void ScriptRunner::run(const Script& script, const Guard& guard, Results& results) try {
  sql::Splitter splitter(script.text);
  Wrapper wrapper = wrapper_for(script);
  for (std::size_t number = 1; const auto statement = next(script, splitter); ++number) {
    const sql::Dialect dialect = quoting_of(script).dialect;
    if (!wrapper.admit(*statement, dialect)) continue;
    place_ = script.place_of_statement(number, statement->line);
    if (script.family == Family::sqlite) refuse_ignored_pragma(script, *statement);
    if (const base::Refusal refusal = guard ? guard(script, statement->sql, dialect) : base::Refusal())
      throw sql::BadScript(statement->line, *refusal);
    results.emplace_back(script.resource, execute(script, statement->sql));
    if (script.family == Family::postgres) quoting_of(script).is_known = false;
    // At once, since later the question would change what ROW_COUNT() tells of another statement.
    if (script.family == Family::mysql && may_set_quoting(statement->sql, script)) ask_quoting(script);
  }
  wrapper.finish();
} catch (const sql::BadScript& fault) {
  throw BadInput(script.place(fault.line()) + ": " + fault.what());
}

Result ScriptRunner::execute(const Script& script, std::string_view sql) try {
  return execute_(script.resource, sql);
} catch (const StatementError& error) {
  constexpr std::string_view would_commit = "XAE07";
  if (error.sqlstate() != would_commit ||
      !Words(sql, quoting_of(script).dialect, 1).is(0, {"alter", "create", "drop", "rename", "truncate"}))
    throw;
  throw StatementError(script.resource +
                           ": MySQL and MariaDB commit at each DDL statement, so they cannot run DDL "
                           "atomically; PostgreSQL can, and so can SQLite as the only writer; run DDL "
                           "beforehand, with the server's own client",
                       false);
}

}  // namespace flextx::cli
