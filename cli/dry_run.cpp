#include "cli/dry_run.hpp"

#include <boost/algorithm/string/case_conv.hpp>
#include <boost/algorithm/string/predicate.hpp>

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

constexpr const char* mysql_code =
    "SELECT CAST(action_statement AS CHAR) FROM information_schema.triggers WHERE trigger_schema = "
    "DATABASE() "
    "AND action_statement IS NOT NULL "
    "UNION ALL SELECT CAST(routine_definition AS CHAR) FROM information_schema.routines "
    "WHERE routine_schema = DATABASE() AND routine_definition IS NOT NULL "
    "UNION ALL SELECT CAST(view_definition AS CHAR) FROM information_schema.views "
    "WHERE table_schema = DATABASE() AND view_definition IS NOT NULL LIMIT 4294967295";

// Names, and the code that they lead to. What came with the server has an oid below 16384.
constexpr const char* postgres_code =
    "SELECT proname::text, pg_catalog.pg_get_functiondef(oid) FROM pg_catalog.pg_proc WHERE oid >= 16384 "
    "AND oid NOT IN (SELECT aggfnoid FROM pg_catalog.pg_aggregate) "
    "UNION ALL SELECT relname::text, pg_catalog.pg_get_triggerdef(t.oid) FROM pg_catalog.pg_trigger t "
    "JOIN pg_catalog.pg_class c ON c.oid = tgrelid WHERE tgfoid >= 16384 "
    "UNION ALL SELECT relname::text, pg_catalog.pg_get_ruledef(r.oid) FROM pg_catalog.pg_rewrite r "
    "JOIN pg_catalog.pg_class c ON c.oid = ev_class WHERE r.oid >= 16384";

std::string in_lower_case(std::string_view name) {
  return boost::to_lower_copy(std::string(name), std::locale::classic());
}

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
  return std::ranges::any_of(prefixes, [&](const char* prefix) { return name.starts_with(prefix); });
}

// In lower case. It looks into quotes too, as code may have statements there.
std::set<std::string> names_in(std::string_view code) {
  std::set<std::string> names;
  for (std::size_t at = 0, end = 0; at < code.size(); at = end + 1) {
    for (end = at; end < code.size() && sql::is_name_character(code[end]) && code[end] != '$';) ++end;
    if (end > at) names.insert(in_lower_case(code.substr(at, end - at)));
  }
  return names;
}

// What a CREATE makes callable: a routine, a view, or the table that gets a trigger.
std::optional<std::string> name_given_code(const Words& words) {
  if (!words.is(0, {"create"})) return std::nullopt;
  std::size_t at = 1;
  while (words.is(at, {"or", "replace", "constraint", "temp", "temporary"})) ++at;
  if (!words.is(at, {"function", "procedure", "trigger", "view"})) return std::nullopt;
  if (words.is(at, {"trigger"})) {
    while (at < words.size() && !words[at].is("on")) ++at;
  }
  return in_lower_case(words.name(words.is(at + 2, {"."}) ? at + 3 : at + 1));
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
  return script.family == Family::postgres ? on_postgres(script.resource, sql, words)
                                           : on_mysql(script.resource, words);
}

void DryRun::Code::add(const std::string& name, std::string_view text) { uses[name].merge(names_in(text)); }

std::optional<std::string> DryRun::Code::lasting_call_from(std::set<std::string> names) const {
  std::vector<std::string> unvisited(names.begin(), names.end());
  while (!unvisited.empty()) {
    std::string name = std::move(unvisited.back());
    unvisited.pop_back();
    if (name == "setval" || is_lasting_function(name)) return name;
    const auto found = uses.find(name);
    if (found == uses.end()) continue;
    for (const std::string& used : found->second) {
      if (names.insert(used).second) unvisited.push_back(used);
    }
  }
  return std::nullopt;
}

DryRun::Code& DryRun::code_in(const std::string& resource) {
  const auto [found, is_new] = code_.try_emplace(resource);
  if (!is_new) return found->second;
  for (const Row& row : ask_outside(resource, postgres_code, {}).rows)
    found->second.add(in_lower_case(row.at(0).text()), row.at(1).text());
  return found->second;
}

base::Refusal DryRun::on_postgres(const std::string& resource, std::string_view sql, const Words& words) {
  Code& code = code_in(resource);
  if (const std::optional<std::string> name = name_given_code(words)) {
    code.add(*name, sql);
    return {};
  }
  if (words.is(0, {"alter", "comment", "drop", "grant", "revoke"})) return {};
  std::set<std::string> reached = words.is(0, {"do"}) ? names_in(sql) : std::set<std::string>();
  for (std::size_t at = 0; at < words.size(); ++at) {
    if (words.is(0, {"copy"}) && words.is(at, {"to", "program"}) &&
        words[at + 1].kind == sql::Token::Kind::quoted)
      return cannot_undo("what COPY does to a file or a program");
    if (words[at].kind != sql::Token::Kind::word && !words[at].text.starts_with('"')) continue;
    std::string name = in_lower_case(words.name(at));
    if (name == "setval" && words[at + 2].text.starts_with('\'') && words.is(at + 3, {","}) &&
        is_new_sequence(resource, words[at + 2].text))
      continue;
    if (words.is(at + 1, {"("}) || code.uses.contains(name)) reached.insert(std::move(name));
  }
  const std::optional<std::string> call = code.lasting_call_from(std::move(reached));
  if (!call) return {};
  return cannot_undo(*call + ", which this statement may call itself or by a function, a trigger or a view");
}

// A trigger, a view or a routine can write to a table that the statement does not name. So one such table
// rules out its whole database, and any whose code names that database.
const std::vector<DryRun::LastingTable>& DryRun::lasting_tables_of(const std::string& resource) {
  const auto [found, is_new] = lasting_tables_.try_emplace(resource);
  if (!is_new) return found->second;
  std::string code;
  for (const Row& row : ask_outside(resource, mysql_code, {}).rows) code += row.at(0).text() + " ";
  std::erase(code, '`');
  for (const Row& row : ask_outside(resource, one_lasting_table_each, {}).rows) {
    const std::string& database = row.at(0).text();
    found->second.push_back(
        {in_lower_case(database), database + "." + row.at(1).text(),
         row.at(2) == Value(1) || boost::icontains(code, database + ".", std::locale::classic())});
  }
  return found->second;
}

// A dump makes its sequences before it sets them, and the rollback drops them.
bool DryRun::is_new_sequence(const std::string& resource, std::string_view literal) {
  const Result found =
      execute_(resource, "SELECT " + std::string(literal) + "::pg_catalog.regclass::oid::int8");
  return ask_outside(resource, "SELECT 1 FROM pg_catalog.pg_class WHERE oid::int8 = :oid",
                     {{"oid", found.rows.at(0).at(0)}})
      .rows.empty();
}

base::Refusal DryRun::on_mysql(const std::string& resource, const Words& words) {
  if (words.is(0, {"change", "clone", "flush", "install", "kill", "purge", "reset", "restart", "shutdown",
                   "start", "stop", "uninstall", "xa"}))
    return cannot_undo(words.name(0));
  const std::vector<LastingTable>& tables = lasting_tables_of(resource);
  for (std::size_t at = 0; at < words.size(); ++at) {
    if (words[at].is("execute") &&
        (at == 0 || words.is(at - 1, {";", "atomic", "do", "else", "for", "then"})))
      return "a dry run cannot tell what EXECUTE would do; write its statement out, or try it on a copy";
    if (words.is(at, {"into"}) && words.is(at + 1, {"outfile", "dumpfile"}))
      return cannot_undo("the writing of a file");
    if (words.is(at, {"setval"}) && words.is(at + 1, {"("})) return cannot_undo("SETVAL");
    if (sets_for_server(words, at)) return cannot_undo("a setting for the whole server");
    const bool may_name_database = words.is(at + 1, {"."}) || words.is(at - 1, {"use"});
    for (const LastingTable& table : tables) {
      if (table.is_within_reach || (may_name_database && in_lower_case(words.name(at)) == table.database)) {
        return "a dry run could not undo a write to " + table.description +
               ", and cannot rule one out; convert the table to InnoDB, or try the script on a copy";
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
