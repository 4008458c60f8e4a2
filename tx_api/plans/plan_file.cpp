#include "tx_api/plans/plan_file.hpp"

#include <algorithm>
#include <flextx/core.hpp>

#include "base/text.hpp"
#include "tm/flex/drawing.hpp"
#include "tm/flex/json.hpp"
#include "tx_api/config/section.hpp"

namespace flextx::api {
namespace {

namespace flex = tm::flex;
using Part = flex::Place::Part;

constexpr FileKind plan_file{"plan", "correct the path", std::size_t{4} * 1024 * 1024};

class Reader {
 public:
  explicit Reader(CheckedPlan& plan) : plan_(plan) {}

  flex::Definition read(const Section& top) {
    top.allow(
        {"name", "accept", "alternatives", "timeout", "parameters", "step", "dependency", "constraint"});
    note_lines(top, Part::plan, 0);
    flex::Definition plan{top.literal("name", "name = \"trip\""), optional_text(top, "accept")};
    plan.in_turn = top.has("alternatives") && top.choice("alternatives", {"together", "in_turn"}) == 1;
    plan.timeout = optional_duration(top, "timeout");
    if (top.has("parameters")) plan.defaults = read_defaults(top.section("parameters", "[parameters]"));
    for (const Section& step : entries(top, "step", Part::step)) plan.steps.push_back(read_step(step));
    for (const Section& entry : entries(top, "dependency", Part::dependency))
      plan.dependencies.push_back(read_dependency(entry));
    for (const Section& entry : entries(top, "constraint", Part::constraint)) {
      entry.allow({"when", "enable"});
      plan.constraints.push_back(
          {entry.literal("when", "when = \"prepare(a)\""), entry.literal("enable", "enable = \"begin(b)\"")});
    }
    return plan;
  }

 private:
  void note_lines(const Section& section, Part part, std::size_t index) {
    plan_.lines[{part, index, ""}] = section.line("");
    for (const std::string& key : section.keys()) plan_.lines[{part, index, key}] = section.line(key);
  }

  std::vector<Section> entries(const Section& top, std::string_view key, Part part) {
    std::vector<Section> found = top.sections(key);
    for (std::size_t i = 0; i < found.size(); ++i) note_lines(found[i], part, i);
    return found;
  }

  static std::string optional_text(const Section& section, std::string_view key) {
    if (!section.has(key)) return "";
    std::string text = section.literal(key, std::string(key) + " = \"...\"");
    if (text.empty()) section.fail(key, "'" + std::string(key) + "' is empty", "fill it in, or remove it");
    return text;
  }

  static base::Duration optional_duration(const Section& section, std::string_view key) {
    return section.has(key) ? section.duration(key, flex::Definition::longest_duration) : base::Duration();
  }

  static Parameters read_defaults(const Section& section) {
    Parameters defaults;
    for (const std::string& name : section.keys()) {
      const toml::node& node = *section.node(name);
      if (!node.is_array()) {
        defaults[name] = read_value(section, name, node);
        continue;
      }
      std::vector<Value> items;
      for (const toml::node& item : *node.as_array()) items.push_back(read_value(section, name, item));
      defaults[name] = List(items);
    }
    return defaults;
  }

  static Value read_value(const Section& section, const std::string& key, const toml::node& node) {
    if (!node.is_string() && !node.is_number() && !node.is_boolean())
      section.fail(key, "'" + key + "' must be text, a number, true or false",
                   node.is_value() ? "put a date in quotes" : "");
    return node.is_string()           ? Value(node.value<std::string>())
           : node.is_boolean()        ? Value(node.value<bool>())
           : node.is_floating_point() ? Value(node.value<double>())
                                      : Value(node.value<std::int64_t>());
  }

  static flex::Json read_json(const Section& request, const toml::node& node) {
    if (node.is_value()) return flex::Json::from(read_value(request, "json", node));
    flex::Json json{node.is_array() ? flex::Json::Kind::array : flex::Json::Kind::object};
    if (const toml::array* const items = node.as_array()) {
      for (const toml::node& item : *items) json.items.push_back(read_json(request, item));
      return json;
    }
    for (const auto& [name, member] : *node.as_table())
      json.items.emplace_back(read_json(request, member)).name = name.str();
    return json;
  }

  // A string is the whole body, for what TOML cannot say, such as null or 1.10.
  static std::string read_body(const Section& request) try {
    const toml::node& body = *request.node("json");
    if (!body.is_string()) return read_json(request, body).to_text();
    const std::string& text = body.as_string()->get();
    return text.starts_with(':') ? flex::Json::from(text).to_text() : flex::Json::parse(text).to_text();
  } catch (const ConfigError&) {
    throw;
  } catch (const Error& error) {
    request.fail("json", std::string("'json' cannot be read: ") + error.what(),
                 "write it as in json = { amount = \":total\" }");
  }

  static HttpRequest read_request(const Section& section) {
    if (section.has("url"))
      section.fail("url", "a plan cannot have an address",
                   "put it in the configuration's [endpoints.NAME], and write endpoint = \"NAME\"");
    section.allow({"endpoint", "method", "path", "json", "headers"});
    HttpRequest request{section.literal("endpoint", "endpoint = \"payments\"")};
    if (section.has("method")) request.method = section.literal("method", "method = \"POST\"");
    request.path = optional_text(section, "path");
    if (section.has("json")) request.json = read_body(section);
    if (!section.has("headers")) return request;
    const Section headers = section.section("headers", "headers = { X-Order = \":order\" }");
    for (const std::string& name : headers.keys())
      request.headers[name] = headers.literal(name, name + " = \":order\"");
    return request;
  }

  static flex::StepBody read_work(const Section& step, std::string_view key) {
    flex::StepBody work;
    const toml::node* const node = step.node(key);
    if (node == nullptr) return work;
    const auto add = [&](const toml::node& statement) {
      if (!statement.is_string())
        step.fail(key, "'" + std::string(key) + "' must be SQL in quotes, or a list of that", "");
      work.statements.push_back({statement.as_string()->get()});
      if (work.statements.back().sql.find('\0') != std::string::npos)
        step.fail(key, "'" + std::string(key) + "' holds a NUL character", "remove it");
    };
    const auto has = [&](const char* member) {
      return node->is_table() && node->as_table()->contains(member);
    };
    if (std::ranges::any_of(std::array{"endpoint", "method", "path", "url"}, has)) {
      work.request = read_request(step.section(key, ""));
    } else if (node->is_table()) {
      const Section code = step.section(key, "");
      code.allow({"code", "version"});
      work.code = {code.literal("code", "code = \"charge\""),
                   code.has("version") ? code.integer("version") : 1};
    } else if (const toml::array* list = node->as_array()) {
      if (list->empty()) step.fail(key, "'" + std::string(key) + "' is empty", "fill it in, or remove it");
      std::ranges::for_each(*list, add);
    } else {
      add(*node);
    }
    return work;
  }

  static void read_expected_rows(const Section& step, const std::string& key,
                                 std::vector<flex::Statement>& statements) {
    const toml::node* const node = step.node(key);
    if (node == nullptr) return;
    const toml::array* const list = node->as_array();
    const auto refuse = [&] {
      step.fail(key, "'" + key + "' does not fit its statements",
                "give one number for all, or a list with a number or \"any\" for each");
    };
    if (statements.empty() || (list != nullptr && list->size() != statements.size())) refuse();
    for (std::size_t i = 0; i < statements.size(); ++i) {
      const toml::node& count = list != nullptr ? *list->get(i) : *node;
      statements[i].expected_rows = count.value_exact<std::int64_t>();
      if (!statements[i].expected_rows && count.value_exact<std::string>() != "any") refuse();
    }
  }

  static Retry read_retry(const Section& retry) {
    retry.allow({"times", "every", "backoff"});
    const bool is_endless =
        retry.has("times") && retry.node("times")->is_string() && retry.choice("times", {"forever"}) == 0;
    return {is_endless ? Retry::forever : retry.integer("times"), optional_duration(retry, "every"),
            retry.has("backoff") ? retry.number("backoff") : 1};
  }

  static flex::StepDefinition read_step(const Section& section) {
    section.allow({"name", "resource", "run", "expect_rows", "compensate", "compensate_rows", "vital",
                   "parent", "instead_of", "after_success", "after_failure", "when", "wait", "timeout",
                   "retry", "accept", "nesting", "signal", "for_each"});
    flex::StepDefinition step{section.literal("name", "name = \"car\"")};
    for (const auto& [key, text] : {std::pair("parent", &step.parent),
                                    {"instead_of", &step.instead_of},
                                    {"resource", &step.resource},
                                    {"after_success", &step.after_success},
                                    {"after_failure", &step.after_failure},
                                    {"when", &step.when},
                                    {"accept", &step.accept},
                                    {"signal", &step.signal},
                                    {"for_each", &step.for_each}}) {
      *text = optional_text(section, key);
    }
    step.run = read_work(section, "run");
    read_expected_rows(section, "expect_rows", step.run.statements);
    step.compensate = read_work(section, "compensate");
    read_expected_rows(section, "compensate_rows", step.compensate.statements);
    if (section.has("vital")) step.vital = section.flag("vital");
    step.wait = optional_duration(section, "wait");
    step.timeout = optional_duration(section, "timeout");
    if (section.has("retry"))
      step.retry = read_retry(section.section("retry", "retry = { times = 3, every = \"2s\" }"));
    step.closed = section.has("nesting") && section.choice("nesting", {"open", "closed"}) == 1;
    return step;
  }

  static flex::DependencyDefinition read_dependency(const Section& section) {
    section.allow({"step", "kind", "on"});
    std::vector<std::string_view> kinds;
    for (int kind = 0; kind <= static_cast<int>(Dependency::weak_begin_on_commit); ++kind)
      kinds.push_back(flex::to_string(static_cast<Dependency>(kind)));
    return {section.literal("step", "step = \"hotel\""),
            static_cast<Dependency>(section.choice("kind", kinds)), section.literal("on", "on = \"flight\"")};
  }

  CheckedPlan& plan_;
};

}  // namespace

void CheckedPlan::check(flex::Definition definition) try {
  program = std::make_shared<const flex::Program>(std::move(definition));
} catch (const flex::Fault& fault) {
  refuse(fault);
}

void CheckedPlan::refuse(const flex::Fault& fault) const {
  if (file.empty()) throw PlanError(fault.what());
  const auto& [part, index, key] = fault.place();
  auto line = lines.find({part, index, std::string(key)});
  if (line == lines.end()) line = lines.find({part, index, ""});
  throw PlanError(file + ":" + std::to_string(line->second) + ": " + fault.what());
}

std::set<flex::Node> CheckedPlan::failure_pattern(const std::vector<std::string>& names) const try {
  const flex::StepTree& tree = program->tree;
  std::set<flex::Node> failing;
  for (const std::string& name : names) {
    const flex::Node named = tree.require(name, {});
    failing.insert(named);
    for (flex::Node step = 0; tree.is_group(named) && step < tree.root(); ++step) {
      if (tree.is_within(step, named)) failing.insert(step);
    }
  }
  return failing;
} catch (const flex::Fault& fault) {
  throw PlanError(fault.what());
}

CheckedPlan load_plan(const base::Path& file) try {
  const toml::table document = parse_toml(read_text(file, plan_file), file);
  CheckedPlan plan{nullptr, file.string()};
  plan.check(Reader(plan).read(Section(file, document, "")));
  return plan;
} catch (const ConfigError& error) {
  throw PlanError(error.what());
}

}  // namespace flextx::api
