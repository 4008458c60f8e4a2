#include <algorithm>
#include <boost/program_options.hpp>
#include <flextx/core.hpp>
#include <iostream>
#include <span>

#include "base/descriptor_limit.hpp"
#include "base/text.hpp"
#include "cli/usage.hpp"

namespace flextx::cli {
namespace {

namespace options = boost::program_options;

options::variables_map parse(std::span<char*> arguments) {
  options::options_description known;
  known.add_options()(",h", "")("words", options::value<std::vector<std::string>>());
  const auto add = [&](const Option& option) {
    if (known.find_nothrow(option.name, false) != nullptr) return;
    option.value.empty() ? known.add_options()(option.name, "")
                         : known.add_options()(option.name, options::value<std::vector<std::string>>());
  };
  std::ranges::for_each(common_options(), add);
  for (const Command& command : commands()) std::ranges::for_each(command.options, add);
  options::positional_options_description positional;
  positional.add("words", -1);

  options::command_line_parser parser(static_cast<int>(arguments.size()), arguments.data());
  parser.options(known).positional(positional);
  // An abbreviation that works today would break when another option is added.
  parser.style(options::command_line_style::default_style & ~options::command_line_style::allow_guessing);
  options::variables_map values;
  options::store(parser.run(), values);
  return values;
}

const Command& find_command(const std::string& name) {
  const auto found = std::ranges::find(commands(), name, &Command::name);
  if (found != commands().end()) return *found;
  std::vector<std::string_view> names;
  for (const Command& command : commands()) names.push_back(command.name);
  throw UsageError("there is no command '" + name + "'; " + base::suggest(name, names));
}

void check_arguments(const Command& command, const std::vector<std::string>& given) {
  const std::string name(command.name);
  const auto& wanted = command.arguments;
  if (!wanted.empty() && wanted.front().starts_with('[')) return;
  if (given.size() < wanted.size() || std::ranges::count(given, "") > 0)
    throw UsageError(name + " needs " + base::join(wanted, " "));
  if (given.size() == wanted.size() || (!wanted.empty() && wanted.back().ends_with("..."))) return;
  throw UsageError(name + (wanted.empty() ? " takes no argument" : " takes only " + base::join(wanted, " ")) +
                   (name == "run" ? "; a plan's parameters follow --set" : "") +
                   (name == "signal" ? "; its values follow --set" : ""));
}

void take_options(const Command& command, const options::variables_map& values, Invocation& invocation) {
  for (const auto& [name, value] : values) {
    if (name == "words") continue;
    const auto is_it = [&, &wanted = name](const Option& option) { return option.name == wanted; };
    const auto own = std::ranges::find_if(command.options, is_it);
    if (own == command.options.end() && std::ranges::none_of(common_options(), is_it))
      throw UsageError(std::string(command.name) + " takes no --" + name);
    auto& given = invocation.options[name];
    if (const auto* const texts = boost::any_cast<std::vector<std::string>>(&value.value())) given = *texts;
    // As when a variable that should follow it is empty.
    if (std::ranges::any_of(given, [](const std::string& text) { return text.starts_with("--"); }))
      throw UsageError("--" + name + " lacks its value");
    if (given.size() > 1 && (own == command.options.end() || !own->repeats))
      throw UsageError("--" + name + " is given twice");
  }
}

Exit dispatch(const options::variables_map& values, Output& output) {
  if (values.count("version") > 0) {
    std::cout << "flextx " FLEXTX_VERSION "\n";
    return Exit::done;
  }
  auto words =
      values.count("words") > 0 ? values["words"].as<std::vector<std::string>>() : std::vector<std::string>();
  const bool says_help = !words.empty() && words.front() == "help";
  if (says_help) words.erase(words.begin());
  if (says_help || values.count("help") + values.count("-h") > 0) {
    std::cout << (words.empty() ? usage() : usage(find_command(words.front())));
    return Exit::done;
  }
  if (words.empty()) throw UsageError("no command was given");
  const Command& command = find_command(words.front());
  Invocation invocation{output, {words.begin() + 1, words.end()}};
  check_arguments(command, invocation.arguments);
  take_options(command, values, invocation);
  return command.run(invocation);
}

Exit run_program(std::span<char*> arguments) {
  const auto own_end = std::ranges::find(arguments, std::string_view("--"));
  Output output(std::count(arguments.begin(), own_end, std::string_view("--json")) > 0);
  Exit exit = Exit::bad_input;
  try {
    exit = dispatch(parse(arguments), output);
  } catch (const options::error& error) {
    output.error(error.what() + std::string("; see flextx --help"));
  } catch (const UsageError& error) {
    const std::string message = error.what();
    output.error(message.ends_with('?') ? message : message + "; see flextx --help");
  } catch (const BadInput& error) {
    output.error(error.what());
  } catch (const PlanError& error) {
    output.error(error.what());
  } catch (const ConfigError& error) {
    output.error(error.what());
  } catch (const Refused& error) {
    output.error(error.what());
    exit = Exit::failed;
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
  flextx::base::raise_descriptor_limit();
  return static_cast<int>(flextx::cli::run_program({argv, static_cast<std::size_t>(argc)}));
}
