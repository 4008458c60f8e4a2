#include "tm/flex/uses.hpp"

#include <algorithm>
#include <ctime>

#include "sql/splitter.hpp"
#include "sql/sql_type.hpp"
#include "tm/flex/request.hpp"

namespace flextx::tm::flex {
namespace {

using Family = sql::Dialect::Family;
using Uses = std::vector<std::pair<std::string, Place>>;

bool has_call(const Expression& expression) {
  return expression.kind == Expression::Kind::call || std::ranges::any_of(expression.operands, has_call);
}

// Whether its semicolons are all inside a block.
bool is_one_statement(std::string_view sql, sql::Dialect dialect) try {
  sql::Splitter splitter(sql);
  return splitter.next(dialect) && !splitter.next(dialect);
} catch (const sql::BadScript&) {
  return false;
}

// What would keep it from being read to its end, or nothing. The session's quoting mode is not known yet.
std::string find_fault(std::string_view sql, Family family) {
  if (sql.find('\0') != std::string_view::npos)
    return "a statement holds a NUL byte; pass binary data as a parameter";
  return sql::find_unclosed_in_every_mode(sql, family);
}

Uses names_in_sql(const Program& program, Node step, Family family, bool is_strict) {
  Uses uses;
  const StepDefinition& written = program.written(step);
  for (const auto& [key, work] : {std::pair("run", &written.run), {"compensate", &written.compensate}}) {
    for (const Statement& statement : work->statements) {
      const sql::Dialect usual = sql::Dialect::usual(family);
      sql::Placeholders found = sql::find_placeholders(statement.sql, usual);
      if (is_strict && found.has_others && !found.has_word(0, {"create", "prepare"}))
        program.tree.fail(of_step(step, key),
                          "a statement has a placeholder of another form; write parameters as :name");
      if (is_strict && found.goes_on && !found.has_word(0, {"create", "begin"}) &&
          !is_one_statement(statement.sql, usual))
        program.tree.fail(of_step(step, key), "a text holds more than one statement; write them as a list");
      for (std::string& name : found.names) uses.emplace_back(std::move(name), of_step(step, key));
    }
  }
  return uses;
}

Uses names_in_requests(const Program& program, Node step) {
  Uses uses;
  const StepDefinition& written = program.written(step);
  for (const auto& [key, work] : {std::pair("run", &written.run), {"compensate", &written.compensate}}) {
    if (!work->request) continue;
    try {
      for (std::string& name : names_in(*work->request))
        uses.emplace_back(std::move(name), of_step(step, key));
    } catch (const Error& error) {
      program.tree.fail(of_step(step, key), error.what());
    }
  }
  return uses;
}

Uses names_in_predicate(const Program& program, Node step) {
  Uses uses;
  const std::optional<Expression>& when = program.steps[step].when;
  if (!when) return uses;
  const Place place = of_step(step, "when");
  if (has_call(*when)) program.tree.fail(place, "'when' has no functions; use names, numbers and operators");
  for (std::string& name : when->names()) {
    if (!is_clock_name(name)) uses.emplace_back(std::move(name), place);
  }
  return uses;
}

std::string_view step_in(std::string_view name) { return name.substr(0, name.find('.')); }
bool is_result(std::string_view name) { return step_in(name) != name; }

bool has_succeeded(const Progress& progress) { return progress.standing.state == StepState::succeeded; }

// A step that took another's place answers to both names.
void add_results(const Program& program, const PlanState& state, Node source, Node reader,
                 Parameters& scope) {
  const std::string prefix = program.tree.name(source) + ".";
  for (const std::string& column : program.steps[source].columns) scope.emplace(prefix + column, nullptr);
  const auto add = [&](Node member) {
    for (const auto& [column, value] : state.steps[member].results) scope[prefix + column] = value;
  };
  // A compensation undoes its own step's work, whatever has taken that step's place.
  if (source == reader || source == program.tree.primary(reader)) return add(reader);
  for (const Node member : program.tree.with_contingents(source)) {
    if (has_succeeded(state.steps[member])) add(member);
  }
}

void require_rows(const Program& program, Node source, Place place) {
  for (const Node member : program.tree.with_contingents(source)) {
    const StepDefinition& written = program.written(member);
    if (written.for_each.empty() && (written.run.code || program.is_signal(member)))
      program.tree.fail(place, "'" + written.name + "' returns no rows; name a step with SQL or a request");
  }
}

// It would look like a filter, and judge all the rows by the first.
void forbid_predicate_over_rows(const Program& program, Node step) {
  for (const auto& [name, place] : names_in_predicate(program, step)) {
    if (is_result(name) && step_in(name) == program.written(step).for_each)
      program.tree.fail(place, "'when' is tested once, and not for each row; have the query leave rows out");
  }
}

// Adds to each row the same row of that step.
void add_rows(const Program& program, const PlanState& state, Node source, Node reader, Rows& rows) {
  Parameters results;
  add_results(program, state, source, reader, results);
  const std::string prefix = program.tree.name(source) + ".";
  Rows own = unpack(results[prefix + rows_result]);
  rows.resize(std::max(rows.size(), own.size()));
  for (std::size_t i = 0; i < own.size(); ++i) {
    for (auto& [column, value] : own[i]) rows[i][prefix + column] = std::move(value);
  }
}

Value read_clock(std::string_view name, const PlanState& state, base::Moment now) {
  if (name == "elapsed") return std::chrono::duration<double>(now - state.submitted).count();
  const std::time_t seconds = std::chrono::floor<std::chrono::seconds>(now).time_since_epoch().count();
  if (name == "now") return seconds;
  std::tm local{};
  localtime_r(&seconds, &local);
  if (name == "weekday") return local.tm_wday == 0 ? 7 : local.tm_wday;
  return name == "hour" ? local.tm_hour : local.tm_min;
}

}  // namespace

std::set<std::pair<Node, std::string>> results_used(const Program& program, Node step) {
  const StepTree& tree = program.tree;
  std::set<std::pair<Node, std::string>> used;
  const auto take = [&](const std::string& name, Place place) {
    const Node source = tree.require(step_in(name), place);
    if (tree.is_group(source)) tree.fail(place, "'" + tree.name(source) + "' is a group, and has no results");
    if (tree.primary(source) == tree.primary(step) && place.key != "compensate")
      tree.fail(place, "only its compensation can use its own result " + name);
    used.emplace(source, name.substr(step_in(name).size() + 1));
  };
  for (const Family family : sql::Dialect::families) {
    for (const auto& [name, place] : names_in_sql(program, step, family, false)) {
      if (is_result(name) && tree.find(step_in(name))) take(name, place);
    }
  }
  for (const auto& [name, place] : names_in_predicate(program, step)) {
    if (is_result(name)) take(name, place);
  }
  for (const auto& [name, place] : names_in_requests(program, step)) {
    if (is_result(name)) take(name, place);
  }
  const StepDefinition& written = program.written(step);
  if (written.for_each.empty()) return used;
  const auto is_own = [&](const auto& use) { return tree.primary(use.first) == tree.primary(step); };
  if (written.compensate.code || std::ranges::any_of(used, is_own)) used.emplace(step, rows_result);
  if (const std::optional<Node> source = source_of_rows(program, step)) {
    const Place place = of_step(step, "for_each");
    if (tree.primary(*source) == tree.primary(step)) tree.fail(place, "it cannot go through its own rows");
    take(written.for_each + "." + rows_result, place);
    require_rows(program, *source, place);
    forbid_predicate_over_rows(program, step);
  }
  return used;
}

void require_whole_sql(const Program& program, Node step, Family family, const StepDefinition& admitted) {
  for (const auto& [key, work] :
       {std::pair("run", &StepDefinition::run), {"compensate", &StepDefinition::compensate}}) {
    for (const Statement& statement : (program.written(step).*work).statements) {
      if (std::ranges::count((admitted.*work).statements, statement.sql, &Statement::sql) > 0) continue;
      if (const std::string fault = find_fault(statement.sql, family); !fault.empty())
        program.tree.fail(of_step(step, key), fault);
    }
  }
}

Uses parameters_used(const Program& program, Node step, std::optional<Family> family, bool is_strict) {
  Uses uses = names_in_predicate(program, step);
  std::ranges::move(names_in_requests(program, step), std::back_inserter(uses));
  if (const std::string& list = program.written(step).for_each;
      !list.empty() && !source_of_rows(program, step))
    uses.emplace_back(list, of_step(step, "for_each"));
  if (family) std::ranges::move(names_in_sql(program, step, *family, is_strict), std::back_inserter(uses));
  std::erase_if(uses, [&](const auto& use) {
    if (is_result(use.first) && is_strict) program.tree.require(step_in(use.first), use.second);
    return is_result(use.first);
  });
  return uses;
}

Parameters scope_of(const Program& program, const PlanState& state, Node step, const StepBody& work) {
  Parameters scope = state.parameters;
  for (const Node source : program.steps[step].reads) add_results(program, state, source, step, scope);
  for (const Node source : {step, program.tree.primary(step)}) {
    if (work.code) add_results(program, state, source, step, scope);
  }
  std::erase_if(scope, [](const auto& entry) { return entry.first.ends_with(rows_result); });
  return scope;
}

std::optional<Node> source_of_rows(const Program& program, Node step) {
  return program.tree.find(program.written(step).for_each);
}

Rows rows_for(const Program& program, const PlanState& state, Node step) {
  Rows rows;
  if (const std::optional<Node> source = source_of_rows(program, step)) {
    add_rows(program, state, *source, step, rows);
  } else {
    const std::string& list = program.written(step).for_each;
    for (const Value& item : sql::items_of(state.parameters.at(list))) rows.push_back({{list, item}});
  }
  for (const Node own : {step, program.tree.primary(step)}) add_rows(program, state, own, step, rows);
  // A step that stopped halfway has rows of its own for the part that it did.
  const Parameters& results = state.steps[step].results;
  if (const auto done = results.find(rows_result); done != results.end())
    rows.resize(unpack(done->second).size());
  return rows;
}

// A parameter goes before the clock, so that a plan can be tried at any hour.
bool predicate_holds(const Program& program, const PlanState& state, Node step, base::Moment now) {
  const Parameters scope = scope_of(program, state, step, {});
  return program.steps[step].when->holds([&](const std::string& name) {
    if (const auto found = scope.find(name); found != scope.end()) return found->second;
    if (!is_clock_name(name)) throw BadExpression("there is no parameter '" + name + "'");
    return read_clock(name, state, now);
  });
}

bool depends_on_clock(const Expression& predicate) {
  return std::ranges::any_of(predicate.names(), is_clock_name);
}

}  // namespace flextx::tm::flex
