// SQL on several resources as one transaction.
#include <sqlite3.h>

#include "base/names.hpp"
#include "cli/commands.hpp"
#include "cli/plan_output.hpp"
#include "tx_api/config/text.hpp"
#include "tx_api/diagnostics.hpp"
#include "tx_api/work.hpp"

namespace flextx::cli {
namespace {

using Family = xa::Dialect::Family;

constexpr api::FileKind script_file{"SQL file", "correct the path after the @", std::size_t{16} * 1024 * 1024,
                                    false};

struct Statement {
  std::string resource;
  std::string sql;
  std::string place;  // for a message
};

const tm::ResourceSettings& find_resource(const tm::Settings& settings, const std::string& name) {
  std::vector<std::string_view> known;
  for (const tm::ResourceSettings& resource : settings.resources) {
    if (resource.name == name && !resource.driver.family)
      throw BadInput(name + ": it has a foreign switch, so it takes no SQL");
    if (resource.name == name) return resource;
    known.emplace_back(resource.name);
  }
  throw BadInput("there is no resource '" + name + "'; " + base::suggest(name, known));
}

// From RESOURCE=SQL or RESOURCE=@FILE.
void add_statements(std::vector<Statement>& all, const tm::Settings& settings, const std::string& argument) {
  const std::size_t equals = argument.find('=');
  if (equals == std::string::npos || !base::is_name(argument.substr(0, equals)))
    throw UsageError("exec takes RESOURCE=SQL or RESOURCE=@FILE");
  const tm::ResourceSettings& resource = find_resource(settings, argument.substr(0, equals));
  const std::string given = argument.substr(equals + 1);
  const bool is_file = given.starts_with('@');
  const std::string script =
      is_file ? api::read_text(given == "@-" ? "/dev/stdin" : given.substr(1), script_file) : given;
  const Family family = *resource.driver.family;

  const std::size_t before = all.size();
  std::string sql;
  for (const auto& [piece, has_word] : xa::split_at_semicolons(script, {family, family == Family::mysql})) {
    if (!has_word && sql.empty()) continue;
    sql += piece;
    // The body of a trigger has semicolons of its own.
    if (family == Family::sqlite && piece.end() != script.data() + script.size() &&
        sqlite3_complete(sql.c_str()) == 0)
      continue;
    all.push_back(
        {resource.name, std::exchange(sql, {}),
         "statement " + std::to_string(all.size() - before + 1) + (is_file ? " of " + given.substr(1) : "")});
  }
  if (all.size() == before)
    throw BadInput(resource.name + ": there is no statement" + (is_file ? " in " + given.substr(1) : ""));
}

std::shared_ptr<tm::Engine> start_engine(const tm::Settings& settings) try {
  auto engine = std::make_shared<tm::Engine>(settings, api::report);
  engine->start();
  return engine;
} catch (const std::runtime_error& error) {
  throw Refused(error.what());  // nothing has run, so no outcome is unknown
}

void print(Output& output, const Statement& statement, const Result& result) {
  output.append("results", {{"resource", statement.resource}});
  output.extend_last("results", "row_count", static_cast<int>(result.row_count));
  if (result.columns.empty()) return;
  output.extend_last("results", "columns", result.columns);
  output.extend_last("results", "rows", result.rows);
  for (const Row& row : result.rows) {
    std::string line;
    for (const Value& value : row)
      line.append(printable(to_words(value))).append(&value == &row.back() ? "" : "\t");
    output.line(line);
  }
}

}  // namespace

Exit exec(const Invocation& invocation) {
  const tm::Settings settings = invocation.settings();
  const Parameters parameters = invocation.parameters();
  std::vector<Statement> statements;
  for (const std::string& argument : invocation.arguments) add_statements(statements, settings, argument);

  const std::shared_ptr<tm::Engine> engine = start_engine(settings);
  const auto work = api::Work::begin(engine, engine->default_timeout());
  Output& output = invocation.output;
  std::vector<Result> results;
  Exit failure = Exit::failed;
  api::Work::Result ending{};
  try {
    for (const Statement& statement : statements)
      results.push_back(work->execute(work->top(), statement.resource, statement.sql, parameters));
    ending = work->commit(work->top(), tm::Transaction::Return::when_completed);
  } catch (const Error& error) {
    if (dynamic_cast<const StatementError*>(&error) == nullptr) failure = Exit::bad_input;
    ending = work->rollback(work->top());
    ending.reason = error.what() + (" (" + statements.at(results.size()).place + ")") +
                    (ending.reason.empty() ? "" : "; ") + ending.reason;
  }

  output.set("id", tm::to_text(work->top().id));
  if (ending.outcome != tm::Outcome::committed) {
    const bool is_undone = ending.outcome == tm::Outcome::rolled_back;
    output.set("outcome", is_undone ? "rolled_back" : "unknown");
    output.error((is_undone ? "rolled back: " : "the outcome is unknown, so look before you try again: ") +
                 printable(ending.reason));
    return is_undone ? failure : Exit::attention;
  }
  // Only now, so that a script never reads what was rolled back.
  output.set("outcome", "committed");
  output.start_list("results");
  for (std::size_t i = 0; i < results.size(); ++i) print(output, statements[i], results[i]);
  return Exit::done;
}

}  // namespace flextx::cli
