// SQL on several resources as one transaction.
#include <flextx/core.h>

#include <boost/algorithm/string.hpp>
#include <iostream>

#include "cli/commands.hpp"
#include "cli/dry_run.hpp"
#include "cli/script.hpp"
#include "tx_api/diagnostics.hpp"
#include "tx_api/shared_transaction.hpp"

namespace flextx::cli {
namespace {

// A script's notices are meant for whoever runs it, as in psql.
void show_warning_or_notice(const flextx_diagnostic* told, void* /*context*/) {
  if (told->severity != FLEXTX_SEVERITY_INFO || std::string_view(told->event) == "notice")
    std::cerr << "flextx: " + printable(told->message) + "\n";
}

Isolation isolation_named(std::string name) {
  constexpr std::array<std::string_view, 6> names{"database_default", "read_uncommitted", "read_committed",
                                                  "repeatable_read",  "serializable",     "snapshot"};
  boost::to_lower(name);
  std::ranges::replace_if(name, boost::is_any_of("- "), '_');
  const auto* const found = std::ranges::find(names, name);
  if (found == names.end())
    throw UsageError("there is no isolation level '" + name + "'; " + base::suggest(name, names));
  return static_cast<Isolation>(found - names.begin());
}

std::shared_ptr<api::SharedTransaction> begin_for(const std::shared_ptr<tm::Engine>& engine,
                                                  Isolation isolation,
                                                  const std::vector<Script>& scripts) try {
  TransactionOptions options{.isolation = isolation};
  for (const Script& script : scripts) {
    if (isolation == Isolation::snapshot) options.snapshot_of.push_back(script.resource);
  }
  return api::SharedTransaction::begin(engine, engine->default_timeout(), options);
} catch (const Error& error) {
  throw Refused(error.what());
}

void print(Output& output, const std::string& resource, const Result& result) {
  output.append("results", {{"resource", resource}});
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

// The rows that a statement has changed are what most people want to know of a dry run.
std::string describe_dry_run(const ScriptRunner::Results& results) {
  std::map<std::string, std::pair<std::size_t, std::size_t>> totals;  // statements and rows
  for (const auto& [resource, result] : results) {
    auto& [statements, rows] = totals[resource];
    ++statements;
    rows += static_cast<std::size_t>(std::max<std::int64_t>(result.row_count, 0));
  }
  std::string text;
  for (const auto& [resource, total] : totals) {
    text += "flextx: " + resource + ": " + count_of(total.first, "statement", "statements") + ", " +
            count_of(total.second, "row", "rows") + " changed or returned\n";
  }
  return text + "flextx: the dry run met no error, and has been rolled back\n";
}

void print(Output& output, const ScriptRunner::Results& results) {
  output.start_list("results");
  for (const auto& [resource, result] : results) {
    print(output, resource, result);
    for (const Result& further : result.more) print(output, resource, further);
  }
}

}  // namespace

std::shared_ptr<tm::Engine> start_engine(const tm::Settings& settings) try {
  flextx_set_diagnostics(show_warning_or_notice, nullptr);
  auto engine = std::make_shared<tm::Engine>(settings, api::report);
  engine->plans().take_over_little();
  engine->start();
  return engine;
} catch (const std::runtime_error& error) {
  throw Refused(error.what());  // nothing has run, so no outcome is unknown
}

Exit exec(const Invocation& invocation) {
  const Isolation isolation = invocation.has("isolation") ? isolation_named(invocation.value("isolation"))
                                                          : Isolation::database_default;
  const tm::Settings settings = invocation.settings();
  const Parameters parameters = invocation.parameters();
  std::vector<Script> scripts;
  scripts.reserve(invocation.arguments.size());
  for (const std::string& argument : invocation.arguments)
    scripts.push_back(Script::read(settings, argument));

  const std::shared_ptr<tm::Engine> engine = start_engine(settings);
  const auto work = begin_for(engine, isolation, scripts);
  Output& output = invocation.output;
  const auto execute = [&](const std::string& resource, std::string_view sql) {
    return work->execute(work->top(), resource, sql, parameters);
  };
  ScriptRunner runner(scripts, isolation, execute);
  const bool is_dry = invocation.has("dry-run");
  ScriptRunner::Results results;
  Exit failure = Exit::failed;
  api::SharedTransaction::Result ending{tm::Outcome::rolled_back};
  const auto roll_back = [&](const std::string& reason) {
    ending = work->rollback(work->top());
    ending.reason = reason + (ending.reason.empty() ? "" : "; ") + ending.reason;
  };
  try {
    runner.check();
    if (is_dry) {
      DryRun dry_run(engine->coordinator(), execute);
      runner.run(std::bind_front(&DryRun::refusal, &dry_run), results);
      dry_run.check_deferred(scripts);
      ending = work->rehearse_commit();
    } else {
      runner.run(nullptr, results);
      ending = work->commit(work->top(), tm::Transaction::Return::when_completed);
    }
  } catch (const BadInput& error) {
    if (results.empty()) throw;
    failure = Exit::bad_input;
    roll_back(error.what());
  } catch (const Error& error) {
    if (dynamic_cast<const StatementError*>(&error) == nullptr) failure = Exit::bad_input;
    roll_back(error.what() + (runner.place().empty() ? "" : " (" + runner.place() + ")"));
  }

  output.set("id", tm::to_text(work->top().id));
  if (is_dry) output.set_flag("dry_run", true);
  if (ending.outcome != tm::Outcome::committed && !ending.would_have_committed) {
    const bool is_undone = ending.outcome == tm::Outcome::rolled_back;
    output.set("outcome", is_undone ? "rolled_back" : "unknown");
    output.error((is_undone ? "rolled back: " : "the outcome is unknown, so look before you try again: ") +
                 printable(ending.reason));
    return is_undone ? failure : Exit::attention;
  }
  // Only now, so that a script never reads the rows of a run that has failed.
  output.set("outcome", is_dry ? "rolled_back" : "committed");
  print(output, results);
  if (is_dry) std::cerr << describe_dry_run(results);
  return Exit::done;
}

}  // namespace flextx::cli
