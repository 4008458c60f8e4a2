// Backups of all the databases at one moment.
#include <boost/algorithm/string/case_conv.hpp>
#include <csignal>
#include <iostream>

#include "base/child.hpp"
#include "cli/commands.hpp"
#include "cli/manifest.hpp"

namespace flextx::cli {
namespace {

namespace fs = std::filesystem;

volatile std::sig_atomic_t is_interrupted = 0;

void warn_of(const std::vector<std::string>& left_out) {
  for (const std::string& resource : left_out)
    std::cerr << "flextx: " + resource +
                     " is left out, as it is a foreign switch; back it up by its own means\n";
}

std::string size_of(const base::Path& file) {
  constexpr std::uintmax_t kilobyte = 1000;
  std::error_code missing;
  const std::uintmax_t bytes = fs::file_size(file, missing);
  const std::uintmax_t kilobytes = missing ? 0 : (bytes + kilobyte - 1) / kilobyte;
  return kilobytes < 10 * kilobyte ? std::to_string(kilobytes) + " kB"
                                   : std::to_string(kilobytes / kilobyte) + " MB";
}

// Tells of each resource every few seconds, and at its end.
admin::CopyProgress progress_of(Output& output, const base::Path& directory, bool is_dump) {
  constexpr base::Duration interval(2000);
  output.start_list("resources");
  return [&output, directory, is_dump, interval, due = std::map<std::string, base::Instant>()](
             const admin::Backup::Dump& dump, bool is_whole) mutable {
    if (is_interrupted != 0) throw std::runtime_error("it was interrupted");
    base::Instant& next = due.try_emplace(dump.resource, base::deadline_in(interval)).first->second;
    if (!is_whole && !base::has_passed(next)) return;
    next = base::deadline_in(interval);
    const std::string size = size_of(directory / dump.file);
    if (!is_whole) {
      std::cerr << dump.resource + (is_dump ? ": " + size + " so far\n" : ": still restoring " + size + "\n");
      return;
    }
    output.line(dump.resource + (is_dump ? ": dumped " : ": restored ") + size);
    output.append("resources", {{"resource", dump.resource}, {"file", dump.file}});
  };
}

void make_private_directory(const base::Path& directory) try {
  if (fs::exists(directory) && (!fs::is_directory(directory) || !fs::is_empty(directory)))
    throw BadInput(directory.string() + " is there already; name a new or an empty directory");
  base::system_files().create_directory(directory, {});
  fs::permissions(directory, fs::perms::owner_all);
} catch (const std::system_error& error) {
  throw BadInput(error.what());
}

std::string variable_for(const std::string& resource, const std::string& mark) {
  std::string name = boost::to_upper_copy("FLEXTX_" + resource + "_" + mark);
  std::ranges::replace(name, '-', '_');
  return name;
}

}  // namespace

Exit backup(const Invocation& invocation) {
  const tm::Settings settings = invocation.settings();
  const base::Path directory = fs::absolute(invocation.arguments.front());
  admin::require_databases(settings);
  make_private_directory(directory);
  for (const int signal : {SIGINT, SIGTERM, SIGHUP}) std::signal(signal, [](int) { is_interrupted = 1; });
  Output& output = invocation.output;
  try {
    const std::shared_ptr<tm::Engine> engine = start_engine(settings);
    const base::Moment taken = base::system_clock().moment();
    const admin::Backup made = admin::back_up(*engine, directory, progress_of(output, directory, true));
    write_manifest(directory, made, taken);
    warn_of(made.left_out);
    output.set("plans", made.plans);
  } catch (const std::runtime_error& error) {
    // So that the same command can be given again.
    std::error_code ignored;
    for (const fs::directory_entry& file : fs::directory_iterator(directory, ignored))
      fs::remove(file, ignored);
    throw Refused(error.what() + std::string("; no backup was made"));
  }
  output.set("directory", directory.string());
  output.line("The backup is complete.");
  return Exit::done;
}

Exit restore(const Invocation& invocation) {
  const tm::Settings settings = invocation.settings();
  const base::Path directory = fs::absolute(invocation.arguments.front());
  const admin::Backup found = read_manifest(directory);
  Output& output = invocation.output;
  admin::restore(settings, directory, found, !invocation.has("no-owner"),
                 progress_of(output, directory, false));
  if (found.manager != settings.name)
    std::cerr << "flextx: the backup is of the manager '" + printable(found.manager) +
                     "', so the keys of its transactions do not count under the name '" + settings.name +
                     "'\n";
  output.set("plans", found.plans);
  output.line("The restore is complete.");
  if (found.plans > 0)
    output.line("It has " + count_of(found.plans, "plan", "plans") + " that recovery will take up.");
  return Exit::done;
}

Exit snapshot(const Invocation& invocation) {
  if (invocation.has("json") && !invocation.arguments.empty())
    throw UsageError("--json does not go with a command, which has the standard output");
  const std::shared_ptr<tm::Engine> engine = start_engine(invocation.settings());
  const admin::MarkedSnapshot marked = admin::mark_snapshot(*engine);
  warn_of(marked.left_out);
  Output& output = invocation.output;
  base::Child::Command command{.arguments = invocation.arguments, .shares_streams = true};
  output.start_list("marks");
  for (const auto& [resource, marks] : marked.marks) {
    for (const auto& [name, value] : marks) {
      // An exported snapshot ends with this process.
      if (command.arguments.empty() && name == "snapshot") continue;
      if (!command.environment.emplace(variable_for(resource, name), value).second)
        throw Refused("two resources would share the variable " + variable_for(resource, name) +
                      "; rename one");
      if (command.arguments.empty()) output.line(variable_for(resource, name) + "=" + value);
      output.append("marks", {{"resource", resource}, {"name", name}, {"value", value}});
    }
  }
  if (command.arguments.empty()) return Exit::done;
  try {
    const int status = base::Child(command).wait();
    if (status == 0) return Exit::done;
    throw std::runtime_error(command.arguments.front() + " ended with status " + std::to_string(status));
  } catch (const std::runtime_error& error) {
    throw Refused(error.what());
  }
}

}  // namespace flextx::cli
