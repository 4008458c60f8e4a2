#include "cli/dry_run.hpp"

#include <boost/algorithm/string/predicate.hpp>
#include <set>

namespace flextx::cli {
namespace {

using Family = sql::Dialect::Family;

// A table that cannot roll back for each database that has one, and whether that is the URL's database.
constexpr const char* one_lasting_table_each =
    "SELECT CAST(table_schema AS CHAR), CAST(MIN(CONCAT(table_name, ' (', t.engine, ')')) AS CHAR), "
    "MAX(table_schema <=> DATABASE()) FROM information_schema.tables t "
    "JOIN information_schema.engines e ON e.engine = t.engine WHERE e.transactions <> 'YES' "
    "AND table_schema NOT IN ('information_schema', 'performance_schema') "
    "GROUP BY table_schema LIMIT 4294967295";

std::string cannot_undo(std::string_view what) {
  return "a dry run could not undo " + std::string(what) + "; leave the statement out, or try it on a copy";
}

bool is_lasting_function(std::string_view name) {
  constexpr std::array prefixes{"dblink",
                                "lo_export",
                                "pg_cancel_backend",
                                "pg_terminate_backend",
                                "pg_reload_conf",
                                "pg_promote",
                                "pg_stat_reset",
                                "pg_stat_statements_reset",
                                "pg_create_logical_replication_slot",
                                "pg_create_physical_replication_slot",
                                "pg_drop_replication_slot",
                                "pg_replication_slot_advance",
                                "pg_logical_slot_get_",
                                "pg_logical_emit_message"};
  return std::ranges::any_of(prefixes, [&](const char* prefix) {
    return boost::istarts_with(name, prefix, std::locale::classic());
  });
}

// The text of a DO block or of a routine is in quotes, and may have statements in further quotes.
std::optional<std::string_view> lasting_call_in(std::string_view code) {
  for (std::size_t at = 0, end = 0; at < code.size(); at = end + 1) {
    for (end = at; end < code.size() && sql::is_name_character(code[end]) && code[end] != '$';) ++end;
    const std::string_view name = code.substr(at, end - at);
    if (is_lasting_function(name) || boost::iequals(name, "setval", std::locale::classic())) return name;
  }
  return std::nullopt;
}

bool sets_for_server(const Words& words, std::size_t at) {
  const std::size_t name = words.is(at + 1, {"."}) ? at + 2 : at + 1;
  const std::size_t start = words.is(at - 1, {"@"}) ? at - 2 : at;
  return words.is(at, {"global", "persist", "persist_only"}) && words.is(start - 1, {"set", ","}) &&
         (words.is(name + 1, {"=", ":", "."}) || words.is(name, {"transaction"})) && words.has({"set"});
}

}  // namespace

base::Refusal DryRun::refusal(const Script& script, std::string_view sql, sql::Dialect dialect) {
  if (script.family == Family::sqlite) return {};
  const Words words(sql, dialect);
  return script.family == Family::postgres ? on_postgres(script.resource, words)
                                           : on_mysql(script.resource, words);
}

base::Refusal DryRun::on_postgres(const std::string& resource, const Words& words) {
  const bool runs_code = words.is(0, {"do"});
  for (std::size_t at = 0; at < words.size(); ++at) {
    if (words.is(0, {"copy"}) && words.is(at, {"to", "program"}) &&
        words[at + 1].kind == sql::Token::Kind::quoted)
      return cannot_undo("what COPY does to a file or a program");
    if (const auto call = runs_code ? lasting_call_in(words[at].text) : std::nullopt)
      return cannot_undo(*call);
    if (!words.is(at + 1, {"("})) continue;
    if (is_lasting_function(words.name(at))) return cannot_undo(words.name(at));
    const bool names_sequence = words[at + 2].text.starts_with('\'') && words.is(at + 3, {","});
    if (words.is(at, {"setval"}) && !(names_sequence && is_new_sequence(resource, words[at + 2].text)))
      return cannot_undo("setval on a sequence that the scripts have not made");
  }
  return {};
}

// A dump makes its sequences before it sets them, and the rollback drops them.
bool DryRun::is_new_sequence(const std::string& resource, std::string_view literal) {
  const Result found =
      execute_(resource, "SELECT " + std::string(literal) + "::pg_catalog.regclass::oid::int8");
  return ask_outside(resource, "SELECT 1 FROM pg_catalog.pg_class WHERE oid::int8 = :oid",
                     {{"oid", found.rows.at(0).at(0)}})
      .rows.empty();
}

// A trigger, a view or a routine can write to a table that the statement does not name. So one such table
// rules out its whole database.
base::Refusal DryRun::on_mysql(const std::string& resource, const Words& words) {
  if (words.is(0, {"change", "clone", "flush", "install", "kill", "purge", "reset", "restart", "shutdown",
                   "start", "stop", "uninstall", "xa"}))
    return cannot_undo(words.name(0));
  if (!lasting_tables_.contains(resource))
    lasting_tables_[resource] = ask_outside(resource, one_lasting_table_each, {}).rows;
  for (std::size_t at = 0; at < words.size(); ++at) {
    if (words[at].is("execute") &&
        (at == 0 || words.is(at - 1, {";", "atomic", "do", "else", "for", "then"})))
      return "a dry run cannot tell what EXECUTE would do; write its statement out, or try it on a copy";
    if (words.is(at, {"into"}) && words.is(at + 1, {"outfile", "dumpfile"}))
      return cannot_undo("the writing of a file");
    if (words.is(at, {"setval"}) && words.is(at + 1, {"("})) return cannot_undo("SETVAL");
    if (sets_for_server(words, at)) return cannot_undo("a setting for the whole server");
    const bool may_name_database = words.is(at + 1, {"."}) || words.is(at - 1, {"use"});
    for (const Row& found : lasting_tables_[resource]) {
      const std::string& database = found.at(0).text();
      if (found.at(2) == Value(1) ||
          (may_name_database && boost::iequals(words.name(at), database, std::locale::classic()))) {
        return "a dry run could not undo a write to " + database + "." + found.at(1).text() +
               ", which any statement in that database might make; convert the table to InnoDB, or try the "
               "script on a copy";
      }
    }
  }
  return {};
}

// SQLite checks at xa_end. MySQL and the logical log check at once.
void DryRun::check_deferred(const std::vector<Script>& scripts) {
  std::set<std::string> done;
  for (const Script& script : scripts) {
    const bool defers =
        script.family == Family::postgres && !coordinator_.find(script.resource)->is_logical();
    if (defers && done.insert(script.resource).second)
      execute_(script.resource, "SET CONSTRAINTS ALL IMMEDIATE");
  }
}

Result DryRun::ask_outside(const std::string& resource, const std::string& sql,
                           const Parameters& parameters) try {
  std::shared_ptr<tm::RmConnection>& connection = connections_[resource];
  if (!connection) {
    connection = coordinator_.find(resource)->new_connection();
    connection->open();
  }
  return connection->database().execute(sql, parameters);
} catch (const xa::Failure& failure) {
  throw StatementError(tm::with_name(resource, failure.what()), false);
}

}  // namespace flextx::cli
