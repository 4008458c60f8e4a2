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
  recover         Finish the transactions that crashed programs left in doubt
  forget ID       Drop the record of a heuristic outcome, once the data is repaired

Options:
  --config FILE   The configuration; by default $FLEXTX_CONFIG, else ./flextx.toml
  --json          Print one JSON object
  --help, --version

Exit status: 0 done, 1 a check or a step failed, 2 bad usage or input, 3 something needs attention.
)";

struct Command {
  std::string_view name;
  Exit (*run)(const Invocation&);
};

constexpr std::array<Command, 4> commands{
    {{"doctor", doctor}, {"init", init}, {"recover", recover}, {"forget", forget}}};

options::variables_map parse(std::span<char*> arguments) {
  options::options_description known;
  known.add_options()("help,h", "")("version", "")("json", "")("print", "");
  for (const char* name : {"config", "command", "argument"})
    known.add_options()(name, options::value<std::string>());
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
    throw options::error(name.empty() ? "no command was given" : "there is no command '" + name + "'");
  if ((name == "forget") == text("argument").empty()) {
    throw options::error(name == "forget" ? "forget needs a transaction's id" : name + " takes no argument");
  }
  if (values.count("print") > 0 && name != "init") throw options::error("only init takes --print");

  const base::Path file =
      values.count("config") > 0 ? base::Path(text("config")) : api::default_config_path();
  return command->run({api::load_config(file), output, text("argument"), values.count("print") > 0});
}

Exit run(std::span<char*> arguments) {
  Output output(std::ranges::count(arguments, std::string_view("--json")) > 0);
  Exit exit = Exit::bad_input;
  try {
    exit = dispatch(parse(arguments), output);
  } catch (const options::error& error) {
    output.error(error.what() + std::string("; see flextx --help"));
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
}  // namespace flextx::cli

int main(int argc, char** argv) {
  return static_cast<int>(flextx::cli::run({argv, static_cast<std::size_t>(argc)}));
}
