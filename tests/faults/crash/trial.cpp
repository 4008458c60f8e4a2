#include "tests/faults/crash/trial.hpp"

#include <algorithm>

#include "tests/faults/crash/application.hpp"
#include "tests/support/process.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

constexpr const char* answer_file = "answer";
// A retry books another transfer, so that only its key can stop it.
constexpr std::int64_t retries = 1'000'000;

void require(bool condition, const std::string& failure) {
  if (!condition) throw std::runtime_error(failure);
}

void start_servers() {
  for (const Engine engine : {Engine::postgres, Engine::mysql}) start_server(engine);
}

bool is_recovery(const Scenario& scenario) { return !scenario.recovers_from.empty(); }

}  // namespace

// The application's life, in this process or in a child.
class Trials::Run {
 public:
  Run(Trials& trials, const Scenario& scenario, const Step& target = {}, std::function<void()> strike = {},
      bool is_patient = false)
      : bank_(trials.bank_),
        transfer_(trials.transfer_),
        scenario_(scenario),
        probe_(target, std::move(strike)),
        application_(std::in_place, settings(is_patient), probe_) {}

  // Goes through the steps under test.
  void play() {
    if (is_recovery(scenario_)) return recover(true);
    recover(false);
    std::optional<tm::KeyState> key;
    if (scenario_.has_key) key = application_->keys().look_up(std::to_string(transfer_));
    probe_.watch();
    const tm::Transaction::Result result =
        scenario_.way == Way::one_by_one
            ? application_->transact(scenario_.ending, scenario_.writers, transfer_, key)
            : application_->commit_batches(scenario_.way, scenario_.writers, transfer_, key);
    probe_.look_away();
    bank_.scratch().write(answer_file, static_cast<char>(result.outcome) + result.reason);
    probe_.reach("after the answer");
    if (scenario_.ending == Ending::early_commit) application_->read_replies();
  }

  void recover(bool watched) {
    if (watched) probe_.watch();
    application_->start();
  }

  void settle() {
    if (scenario_.has_key)
      require(eventually([&] { return retry(); }), "no retry under the key has succeeded");

    for (const Engine engine : scenario_.engines) {
      const auto is_clear = [&] {
        if (bank_[engine].prepared().empty()) return true;
        std::this_thread::sleep_for(40ms);  // each look costs the server a connection
        return false;
      };
      require(eventually(is_clear), to_string(engine) + " has a branch that stays prepared");
    }
    // This needs the same rows, so it also waits for a command that was still on its way.
    const auto next = application_->transact(Ending::commit, scenario_.engines, -transfer_);
    require(next.outcome == tm::Outcome::committed, "the next transaction failed: " + next.reason);
    require(eventually([&] { return !application_->has_decisions() && bank_.run_count() == 1; }),
            "the log does not drain");
    end();
    for (const std::string& left : bank_.leftovers()) require(false, "the log keeps " + left);
  }

  // Lets the deliveries under way finish.
  void end() { application_.reset(); }
  const Probe& probe() const { return probe_; }

 private:
  // True once the key has committed.
  bool retry() try {
    const tm::KeyState key = application_->keys().look_up(std::to_string(transfer_));
    if (!key.is_committed)
      application_->transact(Ending::commit, scenario_.writers, transfer_ + retries, key);
    return key.is_committed;
  } catch (const xa::Failure&) {
    return false;
  }

  tm::Settings settings(bool is_patient) const {
    tm::Settings settings = api::load_config(bank_.config());
    std::erase_if(settings.resources, [&](const tm::ResourceSettings& resource) {
      return std::ranges::count(scenario_.engines, resource.name, [](Engine e) { return to_string(e); }) == 0;
    });
    // Otherwise a slow machine would leave some of recovery's steps to the background.
    if (is_recovery(scenario_) || is_patient) settings.delivery_wait = 60s;
    return settings;
  }

  Bank& bank_;
  const std::int64_t transfer_;
  const Scenario scenario_;
  Probe probe_;
  std::optional<Application> application_;
};

// Starting a server that is up does nothing, and is refused unless it is a throw-away one.
Trials::Trials(const Protocols& protocols, std::optional<PgBouncer::Keys> keys)
    : bank_(all_engines, "[timeouts]\ndelivery = \"50ms\"\nlock = \"60s\"\n", protocols) {
  start_servers();
  if (keys) pooler_ = std::make_unique<CrowdedPooler>(bank_, *keys);
}

// A trial that failed may have left one dead.
Trials::~Trials() {
  try {
    start_servers();
  } catch (const std::runtime_error&) {  // Ignored: the next test reports it.
  }
}

std::vector<Step> Trials::discover(const Scenario& scenario) {
  ++transfer_;
  if (is_recovery(scenario)) leave_work_for_recovery(scenario);
  std::vector<Step> steps;
  {
    Run clean(*this, scenario);
    clean.play();
    clean.end();
    steps = clean.probe().steps();
  }
  Run next(*this, scenario);
  next.recover(false);
  next.settle();
  return steps;
}

Aftermath Trials::run(const Scenario& scenario, const Victim& victim, const Step& step) {
  ++transfer_;
  bank_.scratch().write(answer_file, "");
  if (is_recovery(scenario)) leave_work_for_recovery(scenario);

  if (victim.kind == Victim::Kind::application) {
    kill_application(scenario, step);
    Run next(*this, scenario);
    next.recover(false);
    next.settle();
  } else {
    const bool restarts = victim.kind == Victim::Kind::server || victim.kind == Victim::Kind::pooler;
    const auto restart = [&] {
      victim.kind == Victim::Kind::pooler ? pooler_->pgbouncer().start() : start_server(victim.engine);
    };
    Run survivor(
        *this, scenario, step,
        [&] {
          strike(bank_, pooler_.get(), victim);
          // A transaction has to answer while the server is down. Recovery would only wait for it.
          if (restarts && is_recovery(scenario)) restart();
        },
        !restarts && bank_.protocols().log_host == victim.engine);
    survivor.play();
    require(eventually([&] { return survivor.probe().has_struck(); }), "the step was not reached");
    if (restarts && !is_recovery(scenario)) restart();
    survivor.settle();
  }

  if (pooler_) pooler_->require_no_harm();
  const std::string answer = read_file(bank_.scratch() / answer_file);
  const std::vector<Engine> kept_by = holders(scenario, transfer_);
  if (scenario.has_key) {
    require(holders(scenario, transfer_ + retries) ==
                (kept_by.empty() ? scenario.writers : std::vector<Engine>()),
            "the work under the key was not applied exactly once");
  }
  if (answer.empty()) return {std::nullopt, "", kept_by};
  return {static_cast<tm::Outcome>(answer.front()), answer.substr(1), kept_by};
}

void Trials::kill_application(const Scenario& scenario, const Step& step) {
  Process application([&] {
    Run(*this, scenario, step, [] { raise(SIGKILL); }).play();
    return 0;
  });
  require(application.wait() == killed, "the application did not reach the step " + step);
}

void Trials::leave_work_for_recovery(const Scenario& scenario) {
  kill_application({scenario.engines, scenario.ending, scenario.writers}, scenario.recovers_from);
  // Until MariaDB has noticed the death, recovery takes other steps. The trials without recovery cover those.
  const Client client = bank_[Engine::mysql].connect();
  require(eventually([&] { return other_backends(client, Engine::mysql).empty(); }), "a connection lingers");
}

std::vector<Engine> Trials::holders(const Scenario& scenario, std::int64_t transfer) {
  std::vector<Engine> found;
  for (const Engine engine : scenario.engines) {
    const Database& database = bank_[engine];
    require(database.prepared().empty(), to_string(engine) + " has a branch that came back as prepared");
    const auto row =
        database
            .query("SELECT (SELECT COUNT(*) FROM transfers WHERE id = " + std::to_string(transfer) +
                   "), balance - (SELECT COUNT(*) FROM transfers) FROM accounts WHERE id = 1")
            .at(0);
    require(std::stoll(row.at(1)) == Bank::opening_balance,
            to_string(engine) + " has a balance that its transfers do not explain");
    if (row.at(0) == "1") found.push_back(engine);
  }
  return found;
}

}  // namespace flextx::test
