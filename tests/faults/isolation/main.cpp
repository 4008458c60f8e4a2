// Runs clients over lists in several databases, and searches what they saw for anomalies. The seed fixes the
// transactions and the kills; how they interleave is up to the machine.
#include <boost/algorithm/string/replace.hpp>
#include <boost/program_options.hpp>
#include <fstream>
#include <iostream>

#include "tests/faults/isolation/sabotage.hpp"
#include "tests/faults/isolation/workload.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {
namespace {

constexpr auto patience = 120s;
constexpr int first_round = 100;  // commits; each round doubles the history
constexpr int longest_round = 20'000;
constexpr const char* timeouts = "[timeouts]\ntransaction = \"10s\"\nlock = \"1s\"\nserver = \"5s\"\n";

std::atomic<bool> interrupted = false;

struct Settings {
  std::vector<Engine> engines() const {
    return with_sqlite ? all_engines : std::vector{Engine::postgres, Engine::mysql};
  }

  Protocols protocols() const {
    for (const Engine engine : engines()) {
      if (to_string(engine) == log) return {engine, {}};
    }
    if (log != "directory") throw std::runtime_error("the log cannot be in '" + log + "'; see --help");
    return {};
  }

  int transactions = 0;
  int kills = 0;
  unsigned seed = 0;
  bool with_snapshots = false;
  bool with_sqlite = false;
  bool only_lone_writers = false;
  std::string level, log, without, slow, expected;
};

class Check {
 public:
  explicit Check(const Settings& settings)
      : settings_(settings),
        bank_(settings.engines(), timeouts, settings.protocols()),
        sabotage_(settings.without, settings.slow),
        random_(settings.seed) {
    for (const Database& database : bank_.databases()) create_lists(database);
    add_client("writer-1", settings.level);
    add_client("writer-2", settings.level);
    if (settings.with_snapshots) add_client("reader", "snapshot");
  }

  // Stops at the expected kind of anomaly or, if none is expected, at any.
  bool finds_anomaly() try {
    while (commits_ < settings_.transactions) {
      play(std::min(settings_.transactions, commits_ + std::clamp(commits_, first_round, longest_round)));
      settle();
      report();
      if (sabotage_.has_missed()) throw std::runtime_error("the safeguard's text was never sent");
      // Writers at a weaker level are held to nothing where it is the snapshots that are checked.
      const bool as_serializable = settings_.level == "serializable" || !settings_.with_snapshots;
      std::vector<Anomaly> found = find_anomalies(history_, as_serializable);
      if (!settings_.expected.empty())
        std::erase_if(found, [&](const Anomaly& anomaly) { return anomaly.kind != settings_.expected; });
      for (const Anomaly& anomaly : found) show(anomaly);
      if (!found.empty()) return true;
    }
    show_failures();
    return false;
  } catch (const std::exception&) {
    show_failures();
    throw;
  }

 private:
  struct Program {
    Words command;
    std::optional<Process> process;
  };

  static void create_lists(const Database& database) {
    const bool is_postgres = database.engine() == Engine::postgres;
    std::string rows;
    for (int row = 0; row < lists_per_engine; ++row)
      rows += (row > 0 ? ", (" : "(") + std::to_string(first_key(database.engine()) + row) + ", '')";
    database.query(std::string("CREATE TABLE lists (id INTEGER PRIMARY KEY, items TEXT NOT NULL)") +
                   (is_postgres ? " WITH (fillfactor = 30)" : ""));
    database.query("INSERT INTO lists VALUES " + rows);
    if (is_postgres) database.query("ANALYZE lists");
  }

  void add_client(const std::string& name, const std::string& level) {
    std::string text = read_file(bank_.config());
    for (const Database& database : bank_.databases())
      boost::replace_first(text, database.url(), sabotage_.route(database, level == "snapshot"));
    Words& command = clients_.emplace_back().command;
    command = {std::filesystem::canonical("/proc/self/exe"), "--client",
               bank_.scratch().write(name + ".toml", text)};
    command = command + Words{"--level", level, "--seed", std::to_string(settings_.seed)};
    if (settings_.with_sqlite) command.emplace_back("--sqlite");
    if (settings_.only_lone_writers) command.emplace_back("--lone-writers");
  }

  static void stop(Program& client) {
    if (client.process->kill() != killed)
      throw std::runtime_error("a client ended by itself:\n" + client.process->errors());
  }

  void play(int until) {
    for (Program& client : clients_) client.process.emplace(client.command);
    const int snapshots_before = snapshots_;
    while (commits_ < until) {
      await("no transaction commits", [this, before = commits_] { return commits_ > before; });
      if (settings_.kills > 0 && commits_ >= (kills_ + 1) * settings_.kills) kill_next();
    }
    // A run in which no snapshot opens would pass every other check.
    if (settings_.with_snapshots) await("no snapshot opens", [&] { return snapshots_ > snapshots_before; });
    for (Program& client : clients_) stop(client);
  }

  void await(const char* complaint, const std::function<bool()>& condition) {
    const auto holds = [&] {
      if (interrupted) throw std::runtime_error("interrupted");
      for (Program& client : clients_) {
        if (!client.process->is_running()) stop(client);
      }
      std::this_thread::sleep_for(20ms);
      catch_up();
      return condition();
    };
    if (!eventually(holds, patience)) throw std::runtime_error(complaint);
  }

  // Each client and server has its turn before any has another.
  void kill_next() {
    if (victims_.empty()) {
      for (std::size_t victim = 0; victim < clients_.size() + 2; ++victim) victims_.push_back(victim);
      std::ranges::shuffle(victims_, random_);
    }
    const std::size_t victim = victims_.back();
    victims_.pop_back();
    ++kills_;
    if (victim < clients_.size()) {
      stop(clients_[victim]);
      clients_[victim].process.emplace(clients_[victim].command);
      return;
    }
    const Engine server = victim == clients_.size() ? Engine::postgres : Engine::mysql;
    crash_server(server);
    start_server(server);
  }

  void catch_up() {
    std::ifstream journal(bank_.scratch() / journal_file);
    journal.seekg(read_to_);
    for (std::string line; std::getline(journal, line) && !journal.eof(); read_to_ = journal.tellg()) {
      const Attempt attempt = parse_attempt(line);
      if (attempt.fate == Fate::committed) ++(attempt.is_snapshot ? snapshots_ : commits_);
      history_.attempts[attempt.id] = attempt;
    }
  }

  void settle() {
    Ran recovery{};
    const auto drained = [&] {
      recovery = run_cli({"recover"});
      return recovery.status == 0 && bank_.prepared_count() == 0;
    };
    if (!eventually(drained, patience))
      throw std::runtime_error("recovery leaves work:\n" + recovery.output + recovery.errors);
    catch_up();
    // A kill may have cut the last line short.
    std::filesystem::resize_file(bank_.scratch() / journal_file, static_cast<std::uintmax_t>(read_to_));
    history_.final_lists.clear();
    for (const Database& database : bank_.databases()) {
      for (const auto& row : database.query("SELECT id, items FROM lists WHERE items <> ''"))
        history_.final_lists[std::stoi(row[0])] = parse_ids(row[1]);
    }
  }

  void report() const {
    std::map<Fate, int> count;
    for (const auto& [id, attempt] : history_.attempts) ++count[attempt.fate];
    std::cout << commits_ << " commits and " << snapshots_ << " snapshots in "
              << (std::chrono::steady_clock::now() - began_) / 1s << " s, with " << count[Fate::rolled_back]
              << " rollbacks, " << count[Fate::unknown] << " unanswered and " << kills_ << " kills\n"
              << std::flush;
  }

  void show(const Anomaly& anomaly) const {
    std::cout << anomaly.kind << ": " << anomaly.evidence << '\n';
    for (const Id id : anomaly.attempts) {
      if (history_.attempts.contains(id)) std::cout << "  " << to_text(history_.attempts.at(id)) << '\n';
    }
  }

  // Those that come up once in a hundred failures or more.
  void show_failures() const {
    std::map<std::string, int> tally;
    int all = 0;
    std::ifstream failures(bank_.scratch() / failures_file);
    for (std::string line; std::getline(failures, line); ++all) {
      std::erase_if(line, [](char letter) { return letter >= '0' && letter <= '9'; });
      ++tally[line.substr(0, 160)];
    }
    for (const auto& [reason, count] : tally) {
      if (100 * count >= all) std::cout << "  " << count << " times: " << reason << '\n';
    }
  }

  const Settings settings_;
  const std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
  Bank bank_;
  Sabotage sabotage_;
  std::deque<Program> clients_;
  std::mt19937 random_;
  std::vector<std::size_t> victims_;
  History history_;
  std::streamoff read_to_ = 0;
  int commits_ = 0;
  int snapshots_ = 0;
  int kills_ = 0;
};

namespace options = boost::program_options;

options::options_description describe(Settings& settings) {
  options::options_description shown("flextx_isolation_check");
  auto add = shown.add_options();
  add("help", "show this");
  add("transactions", options::value(&settings.transactions)->default_value(2000),
      "how many must commit, besides snapshots");
  add("level", options::value(&settings.level)->default_value("serializable"),
      "default, local (each database serializable by itself) or serializable");
  add("snapshots", options::bool_switch(&settings.with_snapshots), "add a client that reads in snapshots");
  add("sqlite", options::bool_switch(&settings.with_sqlite), "keep lists in SQLite too");
  add("lone-writers", options::bool_switch(&settings.only_lone_writers), "write to one database at a time");
  add("log", options::value(&settings.log)->default_value("directory"),
      "directory, postgres, mysql or sqlite");
  add("kills", options::value(&settings.kills), "kill a client or a server once in so many commits");
  add("seed", options::value(&settings.seed)->default_value(std::random_device()(), "random"),
      "chooses the transactions and the kills");
  add("without", options::value(&settings.without),
      "remove a safeguard: helper, read-locks, drain, barrier (with --log postgres) or reader-barrier (with "
      "--sqlite)");
  add("slow", options::value(&settings.slow),
      "widen a race in PostgreSQL: before-view, after-view or commit");
  add("expect", options::value(&settings.expected),
      "succeed only on finding a cycle, fractured-read, missing-cause or stale-read");
  return shown;
}

bool is_one_of(const std::string& word, const Words& allowed) {
  return std::ranges::count(allowed, word) > 0;
}

}  // namespace
}  // namespace flextx::test

int main(int argc, char** argv) try {
  using namespace flextx::test;
  Settings settings;
  std::string config;
  const options::options_description shown = describe(settings);
  options::options_description all;
  all.add(shown).add_options()("client", options::value(&config));
  options::variables_map values;
  const options::positional_options_description none;
  options::store(options::command_line_parser(argc, argv).options(all).positional(none).run(), values);
  options::notify(values);
  if (!config.empty())
    Workload(config, settings.engines(), settings.level, settings.only_lone_writers, settings.seed).work();
  if (values.count("help") > 0 || settings.transactions < 1 ||
      !is_one_of(settings.slow, {"", "before-view", "after-view", "commit"}) ||
      !is_one_of(settings.level, {"default", "local", "serializable"})) {
    std::cout << shown;
    return values.count("help") > 0 ? 0 : 2;
  }

  for (const int signal : {SIGINT, SIGTERM}) std::signal(signal, [](int) { interrupted = true; });
  // This refuses a server that is not a throw-away one, before anything is done to it.
  for (const Engine server : {Engine::postgres, Engine::mysql}) {
    if (settings.kills > 0) start_server(server);
  }
  std::cout << "Seed " << settings.seed << ". With " << settings.protocols() << ".\n";
  const bool found = Check(settings).finds_anomaly();
  if (!found)
    std::cout << "No " << (settings.expected.empty() ? "anomaly" : settings.expected) << " was found.\n";
  return found == settings.expected.empty() ? 1 : 0;
} catch (const std::exception& error) {
  std::cerr << "isolation check: " << error.what() << '\n';
  return 1;
}
