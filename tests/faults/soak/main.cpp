// A bank under random kills and network cuts. The seed fixes the faults and the transfers; how they
// interleave is up to the machine.
#include <boost/algorithm/string/replace.hpp>
#include <boost/program_options.hpp>
#include <future>
#include <iostream>

#include "base/text.hpp"
#include "tests/faults/soak/auditor.hpp"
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

// They share the log and the SQLite file, so each has to recover for the other.
const Words tellers{"teller-1", "teller-2"};
const std::vector<Engine> servers{Engine::postgres, Engine::mysql};
// Short, so that many cuts outlast them.
constexpr const char* timeouts =
    "[timeouts]\ntransaction = \"2s\"\nlock = \"1s\"\nserver = \"2s\"\ndelivery = \"300ms\"\n";

std::atomic<bool> interrupted = false;

struct Fault {
  // A host that vanishes is killed while it is cut off, so its peers never see its connections close.
  enum class Kind { kill, cut, vanish };

  std::string name() const {
    return std::array{"kill ", "cut ", "vanish "}.at(static_cast<std::size_t>(kind)) + host;
  }

  Kind kind;
  std::string host;
  std::optional<Engine> server;
  milliseconds delay;
  milliseconds length;
};

// Deals every kind of fault on every host before it repeats one, so that a short soak meets them all.
class Dealer {
 public:
  explicit Dealer(unsigned seed) : random_(seed) {}

  // Faults that are to overlap, each on another host.
  std::vector<Fault> round(int most) {
    if (deck_.empty()) shuffle();
    const int size = std::min(most, between(1, 4));
    std::vector<Fault> dealt;
    std::erase_if(deck_, [&](const Fault& fault) {
      if (std::ssize(dealt) == size || std::ranges::count(dealt, fault.host, &Fault::host) > 0) return false;
      dealt.push_back(fault);
      return true;
    });
    return dealt;
  }

 private:
  int between(int least, int most) { return std::uniform_int_distribution(least, most)(random_); }

  void shuffle() {
    const auto add = [&](Fault::Kind kind, const std::string& host, std::optional<Engine> server) {
      const int longest = kind == Fault::Kind::cut && between(0, 3) == 0 ? 3000 : 200;
      deck_.push_back({kind, host, server, milliseconds(between(0, 400)), milliseconds(between(0, longest))});
    };
    for (const Fault::Kind kind : {Fault::Kind::kill, Fault::Kind::cut}) {
      for (const std::string& teller : tellers) add(kind, teller, std::nullopt);
      for (const Engine server : servers) add(kind, to_string(server), server);
    }
    add(Fault::Kind::vanish, tellers.at(random_() % tellers.size()), std::nullopt);
    std::ranges::shuffle(deck_, random_);
  }

  std::mt19937 random_;
  std::vector<Fault> deck_;
};

class Soak {
 public:
  Soak(unsigned seed, int pause, const Protocols& protocols)
      : bank_(all_engines, "", protocols), dealer_(seed), auditor_(bank_, seed), site_(make_site(bank_)) {
    for (const std::string& teller : tellers) {
      std::string text = read_file(bank_.config()) + timeouts;
      for (const Database& database : bank_.databases())
        boost::replace_first(text, database.url(), site_->route(teller, database));
      site_->add(teller, {"--seed", std::to_string(seed), "--pause", std::to_string(pause), "--teller",
                          teller, "--config", bank_.scratch().write(teller + ".toml", text)});
    }
  }

  void run(int faults) try {
    std::cout << site_->description() << '\n' << std::flush;
    for (const std::string& teller : tellers) site_->start(teller);
    await_work();
    await_snapshots();
    while (done_ < faults) {
      const int next_audit = std::min(faults, done_ + faults_between_audits);
      while (done_ < next_audit) play(dealer_.round(next_audit - done_));
      audit();
      report();
    }
    const Auditor::Answers before_backup = back_up();
    close_down();
    check_backup(before_backup);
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
    await_work();
  }

  void inflict(const Fault& fault) {
    const bool cuts = fault.kind != Fault::Kind::kill;
    const bool kills = fault.kind != Fault::Kind::cut;
    std::this_thread::sleep_for(fault.delay);
    if (cuts) site_->cut(fault.host);
    if (kills) fault.server ? crash_server(*fault.server) : site_->kill(fault.host);
    std::this_thread::sleep_for(fault.length);
    if (cuts) site_->mend(fault.host);
    if (kills) fault.server ? start_server(*fault.server) : site_->start(fault.host);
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
    for (const std::string& teller : tellers)
      due[teller] = auditor_.full_commits(teller) + commits_between_rounds;
    for (const std::string& teller : tellers) {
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
    for (const std::string& teller : tellers) {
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
    for (const std::string& teller : tellers) site_->kill(teller);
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
    for (const std::string& teller : tellers) exact_totals += auditor_.exact_totals(teller);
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
  Bank bank_;
  Dealer dealer_;
  Auditor auditor_;
  std::unique_ptr<Site> site_;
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
  std::string teller;
  std::string config;
  options::options_description shown("./dev soak");
  shown.add_options()("help", "show this");
  shown.add_options()("faults", options::value(&faults)->default_value(1000), "how many kills and cuts");
  shown.add_options()("seed", options::value(&seed)->default_value(std::random_device()(), "random"),
                      "chooses the faults and the transfers");
  shown.add_options()("pause", options::value(&pause)->default_value(10),
                      "milliseconds between a thread's transfers");
  shown.add_options()("log", options::value(&log), "keep the log in postgres, mysql or sqlite");
  shown.add_options()("logical", options::value(&logical)->multitoken(),
                      "use the logical log on postgres, mysql or both");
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
  // This refuses a server that is not a throw-away one, before anything is done to it.
  for (const Engine server : servers) start_server(server);
  std::cout << "Seed " << seed << ". ";
  Protocols protocols;
  if (!log.empty()) protocols.log_host = engine_named(log);
  std::ranges::transform(logical, std::back_inserter(protocols.logical), engine_named);
  std::cout << "With " << protocols << ". ";
  Soak(seed, pause, protocols).run(faults);
  std::cout << "Nothing was lost, split or left prepared, and the log is empty.\n";
  return 0;
} catch (const std::exception& error) {
  std::cerr << "soak: " << error.what() << '\n';
  return 1;
}
