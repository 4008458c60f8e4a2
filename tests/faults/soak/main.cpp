// A bank under random kills and network cuts. The seed fixes the faults and the transfers; how they
// interleave is up to the machine.
#include <boost/algorithm/string/replace.hpp>
#include <boost/program_options.hpp>
#include <future>
#include <iostream>

#include "base/text.hpp"
#include "tests/faults/soak/auditor.hpp"
#include "tests/faults/soak/replicated.hpp"
#include "tests/faults/soak/teller.hpp"
#include "tests/support/dump_tools.hpp"
#include "tests/support/process.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {
namespace {

using std::chrono::milliseconds;

constexpr int faults_between_audits = 50;
constexpr int commits_between_rounds = 2;  // by each teller, on all engines at once
constexpr int tries_to_back_up = 5;
constexpr auto patience = 120s;
constexpr auto long_stall = 15s;  // no failure, as the machine may be busy, but worth a look

std::atomic<bool> interrupted = false;

class Soak {
 public:
  Soak(Deployment& deployment, unsigned seed, int pause)
      : deployment_(deployment),
        dealer_(seed, [&deployment](std::mt19937& random) { return deployment.deck(random); }),
        auditor_(bank_, seed) {
    for (const std::string& teller : tellers_) {
      site_.add(teller, {"--seed", std::to_string(seed), "--pause", std::to_string(pause), "--teller", teller,
                         "--config", deployment.configure(teller)});
    }
    for (const std::string& daemon : daemons_)
      site_.add(daemon, {"daemon", "--config", deployment.configure(daemon)}, FLEXTX_CLI);
  }

  void run(int faults) try {
    std::cout << deployment_.description() << '\n' << std::flush;
    for (const std::string& host : tellers_ + daemons_) site_.start(host);
    await_work();
    await_snapshots();
    while (done_ < faults) {
      const int next_audit = std::min(faults, done_ + faults_between_audits);
      while (done_ < next_audit) play(dealer_.round(next_audit - done_));
      audit();
      report();
    }
    const auto before_backup = deployment_.can_back_up() ? std::optional(back_up()) : std::nullopt;
    close_down();
    if (before_backup) check_backup(*before_backup);
    for (const auto& [name, count] : tally_) std::cout << "  " << name << ": " << count << '\n';
  } catch (const std::exception&) {
    if (!interrupted) show_evidence();
    throw;
  }

 private:
  void play(const std::vector<Fault>& round) {
    std::vector<std::future<void>> under_way;
    last_round_.clear();
    for (const Fault& fault : round) {
      under_way.push_back(std::async(std::launch::async, [&] { inflict(fault); }));
      last_round_ += " [" + fault.name() + "]";
      ++tally_[fault.name()];
      ++done_;
    }
    for (auto& fault : under_way) fault.get();
    const auto mended = std::chrono::steady_clock::now();
    await_work();
    const auto stall = (std::chrono::steady_clock::now() - mended) / 1s;
    if (stall >= long_stall.count())
      std::cout << "Work went on only " << stall << " s after" << last_round_ << '\n' << std::flush;
  }

  void inflict(const Fault& fault) {
    std::this_thread::sleep_for(fault.delay);
    deployment_.inflict(fault);
  }

  static bool wait_for(const std::function<bool()>& condition, milliseconds interval) {
    const auto holds = [&] {
      if (interrupted) throw std::runtime_error("interrupted");
      std::this_thread::sleep_for(interval);
      return condition();
    };
    return eventually(holds, patience);
  }

  // A soak in which nothing commits would pass every other check.
  void await_work() {
    auditor_.catch_up();
    std::map<std::string, int> due;
    for (const std::string& teller : tellers_)
      due[teller] = auditor_.full_commits(teller) + commits_between_rounds;
    for (const std::string& teller : tellers_) {
      const auto has_worked = [&] {
        auditor_.catch_up();
        return auditor_.full_commits(teller) >= due[teller];
      };
      if (!wait_for(has_worked, 20ms)) throw std::runtime_error(teller + " no longer commits");
    }
  }

  // Not after every round: while a commit is unproven, which may be long on a busy MariaDB, none can open.
  void await_snapshots() {
    auditor_.catch_up();
    for (const std::string& teller : tellers_) {
      const auto has_added_up = [&, before = auditor_.exact_totals(teller)] {
        auditor_.catch_up();
        return auditor_.exact_totals(teller) > before;
      };
      if (!wait_for(has_added_up, 20ms)) throw std::runtime_error(teller + " gets no snapshot");
    }
  }

  // The tellers stay alive, so it is their own recovery that has to put the books in order.
  void audit() {
    const std::filesystem::path sign = bank_.scratch().write(closed_file, "");
    wait_for([&] { return bank_.prepared_count() == 0; }, 200ms);
    std::vector<std::string> violations;
    wait_for([&] { return (violations = auditor_.violations()).empty(); }, 200ms);
    require_none(violations);
    await_snapshots();
    std::filesystem::remove(sign);
  }

  // Under traffic. A busy machine may make it give up, which it is allowed to. Returns the answers before it.
  Auditor::Answers back_up() {
    await_work();
    Auditor::Answers earlier = auditor_.answers();
    for (int tries = 1;; ++tries) {
      const Ran backup = run_cli({"backup", copy_ / "backup"});
      if (backup.status == 0) return earlier;
      std::cerr << backup.errors;
      if (tries == tries_to_back_up) throw std::runtime_error("no backup can be made");
    }
  }

  void check_backup(const Auditor::Answers& earlier) const {
    std::deque<Database> fresh;
    std::string text = read_file(bank_.config());
    for (const Database& database : bank_.databases())
      boost::replace_first(text, database.url(), fresh.emplace_back(database.engine()).url());
    const Variable config("FLEXTX_CONFIG", copy_.write("flextx.toml", text));
    for (const Words& command : {Words{"restore", copy_ / "backup"}, Words{"recover"}}) {
      const Ran ran = run_cli(command);
      if (ran.status != 0)
        throw std::runtime_error("the backup does not " + command.front() + ":\n" + ran.output + ran.errors);
    }
    require_none(auditor_.violations_in(fresh, earlier), "the restored books are wrong");
    std::cout << "A backup made under traffic restores whole.\n";
  }

  void close_down() {
    await_work();
    for (const std::string& teller : tellers_) site_.kill(teller);
    if (!daemons_.empty()) leave_it_to_the_daemons();
    Ran recovery{};
    const auto drained = [&] {
      recovery = run_cli({"recover"});
      return recovery.status == 0 && bank_.leftovers().empty() && bank_.prepared_count() == 0;
    };
    if (!wait_for(drained, 100ms)) {
      throw std::runtime_error("recovery leaves work: " + std::to_string(bank_.prepared_count()) +
                               " prepared branches, " + base::join(bank_.leftovers()) + "\n" +
                               recovery.output);
    }
    require_none(auditor_.violations());
  }

  // No command that changes anything has been run so far. A heuristic outcome would still be listed.
  void leave_it_to_the_daemons() {
    Ran list{};
    const auto is_all_done = [&] {
      list = run_cli({"list", "--json"});
      return list.status == 0 && list.output.find("\"id\"") == std::string::npos &&
             bank_.prepared_count() == 0;
    };
    if (!wait_for(is_all_done, 500ms)) {
      throw std::runtime_error("work is left for a person: " + std::to_string(bank_.prepared_count()) +
                               " prepared branches, and flextx list says\n" + list.output + list.errors);
    }
    require_none(auditor_.violations());
    std::cout << "With nobody's help, flextx list is empty.\n";
    for (const std::string& daemon : daemons_) site_.kill(daemon);
  }

  static void require_none(const std::vector<std::string>& violations,
                           const char* verdict = "the books are wrong") {
    for (const std::string& violation : violations) std::cerr << violation << '\n';
    if (!violations.empty()) throw std::runtime_error(verdict);
  }

  // What recovery did shows that the faults fell inside commits.
  void report() {
    long committed = 0;
    long rolled_back = 0;
    long replayed = 0;
    std::istringstream messages(read_file(bank_.scratch() / messages_file));
    for (std::string line; std::getline(messages, line);) {
      replayed += line.ends_with(" was replayed") ? 1 : 0;
      committed += line.find(": recovery committed ") != std::string::npos ? 1 : 0;
      rolled_back += line.find(": recovery rolled back ") != std::string::npos ? 1 : 0;
    }
    int exact_totals = 0;
    for (const std::string& teller : tellers_) exact_totals += auditor_.exact_totals(teller);
    const auto elapsed = std::chrono::steady_clock::now() - began_;
    std::cout << done_ << " faults in " << elapsed / 1s
              << " s and the books agree: " << auditor_.count(Answer::committed) << " commits, "
              << auditor_.count(Answer::rolled_back) << " rollbacks, " << auditor_.count(Answer::unknown)
              << " unanswered; recovery committed " << committed << " branches and rolled back "
              << rolled_back << "; " << replayed << " were replayed; " << exact_totals
              << " snapshots had exact totals\n"
              << std::flush;
  }

  void show_evidence() const {
    constexpr std::size_t most = 6000;
    const std::string messages = read_file(bank_.scratch() / messages_file);
    std::cerr << "The tellers' last messages:\n"
              << messages.substr(messages.size() - std::min(most, messages.size())) << "After " << done_
              << " faults, of which the last were" << last_round_ << '\n';
  }

  const std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
  DumpTools dump_tools_;
  Scratch copy_;  // the backup, and the configuration and log that it is restored to
  Deployment& deployment_;
  Bank& bank_ = deployment_.bank();
  Site& site_ = deployment_.site();
  const Words tellers_ = deployment_.tellers();
  const Words daemons_ = deployment_.daemons();
  Dealer dealer_;
  Auditor auditor_;
  int done_ = 0;
  std::map<std::string, int> tally_;
  std::string last_round_;
};

Engine engine_named(const std::string& name) {
  for (const Engine engine : all_engines) {
    if (to_string(engine) == name) return engine;
  }
  throw std::runtime_error("there is no engine '" + name + "'; name postgres, mysql or sqlite");
}

std::unique_ptr<Deployment> deploy(bool replicated, const Protocols& protocols) {
  if (!replicated) return std::make_unique<SingleServers>(protocols);
  if (std::getenv("FLEXTX_TEST_NETWORK") == nullptr)
    throw std::runtime_error("--replicated needs the servers in containers; start Docker");
  return std::make_unique<ReplicatedServers>(protocols);
}

}  // namespace
}  // namespace flextx::test

int main(int argc, char** argv) try {
  using namespace flextx::test;
  namespace options = boost::program_options;
  int faults = 0;
  unsigned seed = 0;
  int pause = 0;
  std::string log;
  std::vector<std::string> logical;
  bool replicated = false;
  std::string teller;
  std::string config;
  options::options_description shown("./dev soak");
  shown.add_options()("help", "show this");
  shown.add_options()("faults", options::value(&faults)->default_value(1000), "how many faults");
  shown.add_options()("seed", options::value(&seed)->default_value(std::random_device()(), "random"),
                      "chooses the faults and the transfers");
  shown.add_options()("pause", options::value(&pause)->default_value(10),
                      "milliseconds between a thread's transfers");
  shown.add_options()("log", options::value(&log), "keep the log in postgres, mysql or sqlite");
  shown.add_options()("logical", options::value(&logical)->multitoken(),
                      "use the logical log on postgres, mysql or both");
  shown.add_options()(
      "replicated", options::bool_switch(&replicated),
      "use three tellers, a daemon, PgBouncer and a standby for each server, and add pauses and "
      "failovers; needs Docker, and keeps the log in postgres unless --log says otherwise");
  options::options_description all;
  all.add(shown).add_options()("teller", options::value(&teller))("config", options::value(&config));
  options::variables_map values;
  const options::positional_options_description none;
  options::store(options::command_line_parser(argc, argv).options(all).positional(none).run(), values);
  options::notify(values);
  if (values.count("help") > 0 || faults < 1 || pause < 0) {
    std::cout << shown;
    return values.count("help") > 0 ? 0 : 2;
  }
  if (!teller.empty()) Teller(teller, config, seed, milliseconds(pause)).work();

  for (const int signal : {SIGINT, SIGTERM}) std::signal(signal, [](int) { interrupted = true; });
  Protocols protocols;
  if (replicated && log.empty()) log = "postgres";
  if (!log.empty()) protocols.log_host = engine_named(log);
  std::ranges::transform(logical, std::back_inserter(protocols.logical), engine_named);
  // This refuses a server that is not a throw-away one, before anything is done to it.
  for (const Engine server : SingleServers::servers) start_server(server);
  std::cout << "Seed " << seed << ". With " << protocols << ". " << std::flush;
  Soak(*deploy(replicated, protocols), seed, pause).run(faults);
  std::cout << "Nothing was lost, split or left prepared, and the log is empty.\n";
  return 0;
} catch (const std::exception& error) {
  std::cerr << "soak: " << error.what() << '\n';
  return 1;
}
