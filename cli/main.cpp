#include <algorithm>
#include <array>
#include <boost/program_options.hpp>
#include <flextx/flextx.hpp>
#include <iostream>
#include <span>

#include "cli/commands.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::cli {
namespace {

namespace options = boost::program_options;

constexpr const char* usage = R"(Usage: flextx COMMAND [--config FILE] [--json]

Commands:
  doctor          Check every resource and the log, and print the cure for each fault
  init [--print]  Create the log and flextx's tables, or only print the statements
  recover         Finish the transactions and the SQL plans that crashed programs left
  forget ID       Drop the record of a heuristic outcome, once the data is repaired
  run PLAN        Run a plan, and show each step's progress
    --set NAME=VALUE    A parameter; a whole number is bound as one, and all else as text
    --text NAME=VALUE   A parameter that is text, whatever it looks like
    --key KEY           Run nothing if a plan has had this key, and tell that one's outcome
    --no-input          Do not ask on a terminal what to do about a failure
  analyze PLAN    Tell what a plan can do, without a database
    --fail A,B          What it does if these steps fail and the others succeed
    --all               Do not shorten long lists
    --dot, --mermaid    Draw the plan instead, or with --net its predicate transition net

Options:
  --config FILE   The configuration; by default $FLEXTX_CONFIG, else ./flextx.toml
  --json          Print one JSON object
  --help, --version

Exit status: 0 done, 1 rolled back or a check failed, 2 bad usage or input, 3 something needs attention.
)";

struct Command {
  std::string_view name;
  Exit (*run)(const Invocation&);
  std::string_view argument;  // what it is, if the command takes one
};

constexpr std::array<Command, 6> commands{{{"doctor", doctor},
                                           {"init", init},
                                           {"recover", recover},
                                           {"forget", forget, "a transaction's id"},
                                           {"run", run, "a plan's file"},
                                           {"analyze", analyze, "a plan's file"}}};

struct Option {
  enum class Takes { nothing, value, values };

  const char* name;
  std::string_view command;  // empty if it goes with any
  Takes takes = Takes::nothing;
};

constexpr auto known_options = std::to_array<Option>({{"config", "", Option::Takes::value},
                                                      {"json", ""},
                                                      {"print", "init"},
                                                      {"set", "run", Option::Takes::values},
                                                      {"text", "run", Option::Takes::values},
                                                      {"key", "run", Option::Takes::value},
                                                      {"no-input", "run"},
                                                      {"fail", "analyze", Option::Takes::values},
                                                      {"all", "analyze"},
                                                      {"dot", "analyze"},
                                                      {"mermaid", "analyze"},
                                                      {"net", "analyze"}});

options::variables_map parse(std::span<char*> arguments) {
  options::options_description known;
  known.add_options()("help,h", "")("version", "");
  for (const char* name : {"command", "argument"}) known.add_options()(name, options::value<std::string>());
  for (const Option& option : known_options) {
    option.takes == Option::Takes::nothing
        ? known.add_options()(option.name, "")
        : known.add_options()(option.name, options::value<std::vector<std::string>>());
  }
  options::positional_options_description positional;
  positional.add("command", 1).add("argument", 1);

  options::command_line_parser parser(static_cast<int>(arguments.size()), arguments.data());
  parser.options(known).positional(positional);
  // An abbreviation that works today would break when another option is added.
  parser.style(options::command_line_style::default_style & ~options::command_line_style::allow_guessing);
  options::variables_map values;
  options::store(parser.run(), values);
  return values;
}

Exit dispatch(const options::variables_map& values, Output& output) {
  const auto text = [&](const char* name) {
    return values.count(name) > 0 ? values[name].as<std::string>() : "";
  };
  if (values.count("help") > 0 || values.count("version") > 0 || text("command") == "help") {
    std::cout << (values.count("version") > 0 ? "flextx " FLEXTX_VERSION "\n" : usage);
    return Exit::done;
  }
  const std::string name = text("command");
  const auto* const command = std::ranges::find(commands, name, &Command::name);
  if (command == commands.end())
    throw UsageError(name.empty() ? "no command was given" : "there is no command '" + name + "'");
  if (command->argument.empty() != text("argument").empty())
    throw UsageError(name + (command->argument.empty() ? " takes no argument"
                                                       : " needs " + std::string(command->argument)));

  Invocation invocation{output, text("argument")};
  for (const auto& [option, owner, takes] : known_options) {
    if (values.count(option) == 0) continue;
    if (!owner.empty() && owner != name)
      throw UsageError("only " + std::string(owner) + " takes --" + option);
    auto& given = invocation.options[option];
    if (takes != Option::Takes::nothing) given = values[option].as<std::vector<std::string>>();
    // As when a variable that should follow it is empty.
    if (std::ranges::any_of(given, [](const std::string& value) { return value.starts_with("--"); }))
      throw UsageError(std::string("--") + option + " lacks its value");
    if (takes == Option::Takes::value && given.size() > 1)
      throw UsageError(std::string("--") + option + " is given twice");
  }
  return command->run(invocation);
}

Exit run_program(std::span<char*> arguments) {
  Output output(std::ranges::count(arguments, std::string_view("--json")) > 0);
  Exit exit = Exit::bad_input;
  try {
    exit = dispatch(parse(arguments), output);
  } catch (const options::too_many_positional_options_error&) {
    output.error("there are too many arguments; a plan's parameters follow --set; see flextx --help");
  } catch (const options::error& error) {
    output.error(error.what() + std::string("; see flextx --help"));
  } catch (const UsageError& error) {
    output.error(error.what() + std::string("; see flextx --help"));
  } catch (const PlanError& error) {
    output.error(error.what());
  } catch (const ConfigError& error) {
    output.error(error.what());
  } catch (const std::exception& error) {
    output.error(error.what());
    exit = Exit::attention;
  }
  output.finish(exit == Exit::done);
  return exit;
}

}  // namespace

tm::Settings Invocation::settings() const {
  return api::load_config(has("config") ? base::Path(value("config")) : api::default_config_path());
}

}  // namespace flextx::cli

int main(int argc, char** argv) {
  return static_cast<int>(flextx::cli::run_program({argv, static_cast<std::size_t>(argc)}));
}
