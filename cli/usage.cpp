#include "cli/usage.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace flextx::cli {
namespace {

constexpr Option set{"set", "NAME=VALUE", "A parameter; a whole number is bound as one, and all else as text",
                     true};
constexpr Option text{"text", "NAME=VALUE", "A parameter that is text, whatever it looks like", true};
constexpr std::string_view forms_of_id =
    "ID is the short id that flextx list shows, a unique prefix of it, the long id, a transaction's or "
    "a\n"
    "plan's key, or an XID as pg_prepared_xacts or XA RECOVER shows it.\n\n";
constexpr std::string_view exit_statuses =
    "\nExit status: 0 done, 1 rolled back, refused or a check failed, 2 bad usage or input, 3 something "
    "needs attention.\n";

std::string row(std::string name, std::string_view help) {
  constexpr std::size_t width = 26;
  name.resize(std::max(width, name.size() + 2), ' ');
  return "  " + name.append(help) + "\n";
}

std::string rows(std::span<const Option> options) {
  std::string all;
  for (const Option& option : options)
    all += row(std::string("--").append(option.name).append(" ").append(option.value), option.help);
  return all;
}

std::string synopsis(const Command& command) {
  return std::string(command.name)
      .append(command.arguments.empty() ? "" : " ")
      .append(base::join(command.arguments, " "));
}

}  // namespace

// NOLINTNEXTLINE(readability-function-size): it is a table
std::span<const Command> commands() {
  static const std::vector<Command> all{
      {"doctor",
       doctor,
       {},
       "Check the log and each resource, endpoint and peer, and print the cure for each fault"},
      {"init",
       init,
       {},
       "Create the log and flextx's tables",
       {{"print", "", "Only print the statements"},
        {"user", "NAME", "Have --print add the least grants for this user; on MySQL it may be NAME@HOST"}}},
      {"exec",
       exec,
       {"RESOURCE=SQL..."},
       "Run SQL on several resources as one transaction",
       {set,
        text,
        {"isolation", "LEVEL", "serializable or snapshot across the databases, or repeatable_read and so on"},
        {"dry-run", "", "Run the statements, show their rows, check the commit, and roll back"}},
       "RESOURCE=@FILE reads the SQL from a file, and @- from standard input. Semicolons divide statements, "
       "which run\n"
       "in the order given. Rows are printed after the commit, with tabs between their values. A script may "
       "be\n"
       "wrapped in one BEGIN and COMMIT of its own.\n\n"
       "DDL is atomic on PostgreSQL, and on SQLite if no other resource writes. MySQL and MariaDB cannot run "
       "it.\n\n"
       "  flextx exec orders='INSERT INTO orders VALUES (:id)' stock=@take.sql --set id=7\n"},
      {"run",
       run,
       {"PLAN"},
       "Run a plan, and show each step's progress",
       {set,
        text,
        {"list", "NAME=A,B", "A parameter that is a list, for for_each or IN; each item is read as by --set",
         true},
        {"detach", "", "Only log the plan, for the daemon to run"},
        {"key", "KEY", "Run nothing if a plan has had this key, and tell that one's outcome"},
        {"no-input", "", "Do not ask on a terminal what to do about a failure"}}},
      {"signal",
       signal,
       {"ID", "SIGNAL"},
       "Send a signal to the step of a plan that waits for it",
       {{"set", "NAME=VALUE", "A result of the step; a whole number is bound as one, and all else as text",
         true},
        {"text", "NAME=VALUE", "A result that is text, whatever it looks like", true},
        {"reject", "", "Make the step fail"}},
       "It may come before the step waits, or while no process runs the plan. It counts once.\n\n"
       "  flextx signal 'order 17' approved --set by=ann\n"},
      {"analyze",
       analyze,
       {"PLAN"},
       "Tell what a plan can do, without a database",
       {{"fail", "A,B", "What it does if these steps fail and the others succeed", true},
        {"all", "", "Do not shorten long lists"},
        {"dot", "", "Draw the plan for Graphviz instead"},
        {"mermaid", "", "Draw it for Mermaid"},
        {"net", "", "With either, draw its predicate transition net"}}},
      {"backup",
       backup,
       {"DIRECTORY"},
       "Dump all the databases as they are at one moment, while programs go on"},
      {"restore",
       restore,
       {"DIRECTORY"},
       "Restore a backup into the configured databases, which must be empty",
       {{"no-owner", "", "On PostgreSQL, give all to the configured user, and restore no grants"}}},
      {"snapshot",
       snapshot,
       {"[-- COMMAND...]"},
       "Tell where each database stands at one moment, for a backup of your own",
       {},
       "The command runs while the snapshot is open. It finds each value in a variable such as\n"
       "FLEXTX_ORDERS_SNAPSHOT, for the resource orders.\n\n"
       "  flextx snapshot -- sh -c 'pg_dump --snapshot \"$FLEXTX_ORDERS_SNAPSHOT\" orders >orders.sql'\n"},
      {"daemon",
       daemon,
       {},
       "Recover all the time, until SIGTERM",
       {{"listen", "HOST:PORT", "Serve the status page, /metrics and /healthz there"}},
       "It logs to standard error, with --json one object to a line. SIGHUP reloads its configuration.\n"},
      {"recover",
       recover,
       {},
       "Finish the transactions and the plans that crashed programs left",
       {{"dry-run", "", "Only tell what it would do"},
        {"wait", "SECONDS", "Leave the plans that are unfinished after that long; by default 50"}}},
      {"list",
       list,
       {},
       "List what is unfinished, with its age and the reason",
       {{"history", "", "List what operators have done by hand instead"}}},
      {"show",
       show,
       {"ID"},
       "Show a transaction's branches and decision, or a plan's steps and timeline",
       {},
       "It also tells what a prepared branch has locked and who waits for it, where the server can say. A "
       "plan can\n"
       "still be shown for a while after it has finished.\n"},
      {"resolve",
       resolve,
       {"ID"},
       "Finish by hand a transaction whose process has ended",
       {{"commit", "", "Commit its branches"},
        {"rollback", "", "Roll them back"},
        {"force", "", "Even against the log, or without it or the superior's verdict"}},
       "--commit --force also drops a logged commit whose branches can never be heard from again.\n"},
      {"forget", forget, {"ID"}, "Drop the record of a heuristic outcome, once the data is repaired"},
      {"retry",
       retry,
       {"ID"},
       "Have a plan try at once what it is waiting to try again",
       {{"step", "NAME", "The step whose compensation is to be replaced"},
        {"compensate", "SQL",
         "Its compensation from now on; 'SELECT 1', or for an HTTP step 'none', if you undo it yourself"}}},
      {"role",
       role,
       {"ID", "STEP", "ROLE"},
       "Make a step of an undecided plan vital or non-vital",
       {},
       "ROLE is vital or non-vital.\n"},
      {"abort", abort, {"ID"}, "Roll an undecided plan back"},
  };
  return all;
}

std::span<const Option> common_options() {
  static constexpr std::array<Option, 4> all{
      {{"config", "FILE", "The configuration; by default $FLEXTX_CONFIG, else ./flextx.toml"},
       {"json", "", "Print one JSON object"},
       {"help", "", "Show this; after a command, its own options"},
       {"version", "", "Show the version"}}};
  return all;
}

std::string usage() {
  std::string all = "Usage: flextx COMMAND [OPTION...]\n\nCommands:\n";
  for (const Command& command : commands()) all += row(synopsis(command), command.summary);
  return (all + "\nOptions:\n" + rows(common_options())).append(exit_statuses);
}

std::string usage(const Command& command) {
  std::string all = "Usage: flextx " + synopsis(command);
  all.insert(std::min(all.find(" [--"), all.size()), " [OPTION...]").append("\n");
  all.append(command.summary).append(".\n\n").append(command.notes).append(command.notes.empty() ? "" : "\n");
  if (std::ranges::count(command.arguments, "ID") > 0) all.append(forms_of_id);
  return all.append("Options:\n")
      .append(rows(command.options))
      .append(rows(common_options().first(2)))
      .append(exit_statuses);
}

}  // namespace flextx::cli
