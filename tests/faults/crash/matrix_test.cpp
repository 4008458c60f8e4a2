// The crash matrix: every victim at every step of every way to end a transaction, on real servers.
// CTest leaves out the cases tagged [.slow]; ./dev matrix runs them all.
#include <algorithm>
#include <iostream>
#include <set>

#include "tests/faults/crash/trial.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

using Kind = Victim::Kind;
using Scenarios = std::vector<Scenario>;
using tm::Outcome;

// The write or the commit that decides a transaction with several writers.
struct DecidingSteps {
  Step begun = "before log write";
  Step durable = "after log sync";
};

DecidingSteps deciding_steps(const Protocols& protocols, const std::vector<Engine>& writers) {
  if (!protocols.log_host) return {};
  const bool rides = std::ranges::count(writers, *protocols.log_host) > 0;
  const std::string commit = rides ? to_string(*protocols.log_host) + " one-phase commit" : "own commit";
  return {"before " + commit, "after " + commit};
}

Scenarios on_pairs_and_all(Ending ending, const Step& recovers_from = {}) {
  Scenarios scenarios{{all_engines, ending, all_engines, recovers_from}};
  for (const Engine absent : all_engines) {
    std::vector<Engine> pair = all_engines;
    std::erase(pair, absent);
    scenarios.push_back({pair, ending, pair, recovers_from});
  }
  return scenarios;
}

Scenarios operator+(Scenarios first, const Scenarios& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

Scenarios commits() { return on_pairs_and_all(Ending::commit); }
Scenarios early_commits() { return on_pairs_and_all(Ending::early_commit); }
Scenarios aborts() { return on_pairs_and_all(Ending::rollback) + on_pairs_and_all(Ending::veto); }

Scenarios commits_on_pairs() {
  const Scenarios all = commits();
  return {all.begin() + 1, all.end()};
}

Scenarios recoveries() {
  return on_pairs_and_all(Ending::commit, DecidingSteps().begun) +
         on_pairs_and_all(Ending::commit, DecidingSteps().durable);
}

// Each engine alone, and beside two that are enlisted and do nothing.
Scenarios one_phase_commits() {
  Scenarios scenarios;
  for (const Engine engine : all_engines) {
    scenarios.push_back({{engine}});
    scenarios.push_back({all_engines, Ending::commit, {engine}});
  }
  return scenarios;
}

// All three engines, of which all write, or all but the one that holds the log.
Scenarios commits_under(const Protocols& protocols) {
  std::vector<Engine> others = all_engines;
  std::erase(others, protocols.log_host);
  return protocols.log_host ? Scenarios{{all_engines}, {all_engines, Ending::commit, others}}
                            : Scenarios{{all_engines}};
}

Scenarios others_under(const Protocols& protocols) {
  const DecidingSteps steps = deciding_steps(protocols, all_engines);
  return {{all_engines, Ending::early_commit},
          {all_engines, Ending::veto},
          {all_engines, Ending::commit, all_engines, steps.begun},
          {all_engines, Ending::commit, all_engines, steps.durable}};
}

Scenarios with_keys(Scenarios scenarios) {
  for (Scenario& scenario : scenarios) scenario.has_key = true;
  return scenarios;
}

Scenarios sent_as(Way way, Scenarios scenarios) {
  for (Scenario& scenario : scenarios) scenario.way = way;
  return scenarios;
}

const std::vector<Protocols> other_protocols{{Engine::postgres},
                                             {Engine::mysql},
                                             {Engine::sqlite},
                                             {{}, both_servers},
                                             {Engine::postgres, {Engine::mysql}}};

std::vector<Victim> victims(Kind kind, const Scenario& scenario) {
  if (kind == Kind::application) return {{kind}};
  if (kind == Kind::pooler) return {{kind, Engine::postgres}};
  std::vector<Victim> found;
  for (const Engine engine : scenario.engines) {
    if (engine != Engine::sqlite) found.push_back({kind, engine});
  }
  return found;
}

// One row of the matrix: a scenario and a victim, at each step in turn.
class Row {
 public:
  Row(const Protocols& protocols, Scenario scenario, Victim victim, std::vector<Step> steps)
      : log_host_(protocols.log_host),
        decision_(deciding_steps(protocols, scenario.writers)),
        scenario_(std::move(scenario)),
        victim_(victim),
        steps_(std::move(steps)) {}

  // Returns the number of cases.
  std::size_t check(Trials& trials) const {
    CAPTURE(scenario_.engines, scenario_.writers, scenario_.ending, scenario_.recovers_from, scenario_.way);
    CAPTURE(victim_.kind, victim_.engine);
    std::set<bool> fates;
    std::vector<Step> targets;
    std::ranges::copy_if(steps_, std::back_inserter(targets), [&](const Step& step) { return is_new(step); });
    for (const Step& step : targets) {
      CAPTURE(step);
      Aftermath aftermath;
      REQUIRE_NOTHROW(aftermath = trials.run(scenario_, victim_, step));
      CAPTURE(aftermath.reason);
      const bool kept = !aftermath.kept_by.empty();
      if (kept) CHECK(aftermath.kept_by == scenario_.writers);
      if (const auto due = due_fate(step)) CHECK(kept == *due);
      if (aftermath.answer) check_answer(*aftermath.answer, kept, step);
      fates.insert(kept);
    }
    // Kills that changed nothing would prove nothing.
    if (scenario_.ending == Ending::commit && !recovers()) CHECK(fates.size() == 2);
    return targets.size();
  }

 private:
  bool commits() const {
    return scenario_.ending == Ending::commit || scenario_.ending == Ending::early_commit;
  }
  bool recovers() const { return !scenario_.recovers_from.empty(); }
  bool is_one_phase() const { return scenario_.writers.size() == 1; }

  Step one_phase_step(const std::string& when) const {
    return when + " " + to_string(scenario_.writers.front()) + " one-phase commit";
  }

  std::ptrdiff_t position(const Step& step) const {
    const auto found = std::ranges::find(steps_, step);
    if (found == steps_.end()) FAIL("a clean run has no step " << step);
    return found - steps_.begin();
  }

  // False if a kill at this step would repeat another case.
  bool is_new(const Step& step) const {
    if (scenario_.ending == Ending::early_commit) return position(step) >= position(decision_.durable);
    if (scenario_.ending != Ending::commit && position(step) < position(after_the_work)) return false;
    // Up to its first scan recovery has no connection, so one kill stands for all.
    const Step first_scan = "before " + to_string(scenario_.engines.front()) + " scan";
    if (recovers() && victim_.kind != Kind::application && position(step) <= position(first_scan))
      return step == first_scan;
    // The moment before a call is the one after the previous call, except that recovery fences in between.
    if (recovers() && (step.ends_with(" commit") || step.ends_with(" rollback"))) return true;
    // A table log mends its connection just before it decides.
    if (log_host_ && step == decision_.begun) return true;
    return step == steps_.front() || !step.starts_with("before ");
  }

  // Whether the transfer must be kept; empty where either is right.
  std::optional<bool> due_fate(const Step& step) const {
    if (!commits()) return false;
    if (recovers()) return scenario_.recovers_from == decision_.durable;
    if (position(step) >= position(is_one_phase() ? one_phase_step("after") : decision_.durable)) return true;
    const bool undecided =
        position(step) <= position(is_one_phase() ? one_phase_step("before") : decision_.begun);
    if (undecided && victim_.kind == Kind::application) return false;
    return std::nullopt;
  }

  void check_answer(Outcome answer, bool kept, const Step& step) const {
    // Only a lone writer that is lost in its commit takes the answer with it.
    const bool excused = is_one_phase() && victim_.kind != Kind::application &&
                         victim_.engine == scenario_.writers.front() &&
                         position(step) < position(one_phase_step("after"));
    // So does a server that holds the log, for as long as it is down.
    const bool log_is_down = victim_.kind == Kind::server && victim_.engine == log_host_ && commits() &&
                             position(step) < position(decision_.durable);
    if (answer == Outcome::hazard && (excused || log_is_down)) return;
    CHECK(answer == (kept ? Outcome::committed : Outcome::rolled_back));
  }

  const std::optional<Engine> log_host_;
  const DecidingSteps decision_;
  const Scenario scenario_;
  const Victim victim_;
  const std::vector<Step> steps_;
};

void check_matrix(Kind kind, const Scenarios& scenarios, const Protocols& protocols = {},
                  std::optional<PgBouncer::Keys> keys = {}) {
  CAPTURE(protocols);
  Trials trials(protocols, keys);
  std::size_t cases = 0;
  for (const Scenario& scenario : scenarios) {
    const std::vector<Step> steps = trials.discover(scenario);
    REQUIRE_FALSE(steps.empty());
    for (const Victim& victim : victims(kind, scenario)) {
      // A pooler makes no difference to the loss of another server.
      if (!keys || kind == Kind::application || victim.engine == Engine::postgres)
        cases += Row(protocols, scenario, victim, steps).check(trials);
    }
  }
  std::cout << cases << " cases: " << Catch::getResultCapture().getCurrentTestName() << '\n' << std::flush;
}

TEST_CASE("a clean commit passes every step that the matrix is to cover") {
  const std::vector<Step> steps = Trials().discover({all_engines});
  std::vector<Step> due{"before log write", "amid log write", "after log write", "before log sync",
                        "after log sync"};
  for (const Engine engine : all_engines) {
    for (const char* call : {" start", " end", " prepare", " commit"}) {
      for (const char* when : {"before ", "after "}) due.push_back(when + to_string(engine) + call);
      if (engine != Engine::sqlite) due.push_back("amid " + to_string(engine) + call);
    }
  }
  for (const Step& step : due) CHECK_THAT(steps, Catch::Matchers::VectorContains(step));
}

TEST_CASE("an application killed at any step of a commit leaves all or nothing") {
  check_matrix(Kind::application, Scenarios{{all_engines}} + early_commits());
}

TEST_CASE("an application killed at any step of a commit on a pair leaves all or nothing") {
  check_matrix(Kind::application, commits_on_pairs());
}

TEST_CASE("an application killed at any step of a one-phase commit leaves all or nothing", "[.slow]") {
  check_matrix(Kind::application, one_phase_commits());
}

TEST_CASE("an application killed at any step of a rollback leaves nothing", "[.slow]") {
  check_matrix(Kind::application, aborts());
}

TEST_CASE("an application killed at any step of recovery does not change the decision", "[.slow]") {
  check_matrix(Kind::application, recoveries());
}

TEST_CASE("a connection lost at any step of a commit leaves a true answer") {
  check_matrix(Kind::connection, Scenarios{{all_engines}} + early_commits());
}

TEST_CASE("a connection lost at any step of a commit on a pair leaves a true answer") {
  check_matrix(Kind::connection, commits_on_pairs());
}

TEST_CASE("a connection lost at any step of a one-phase commit leaves no false answer", "[.slow]") {
  check_matrix(Kind::connection, one_phase_commits());
}

TEST_CASE("a connection lost at any step of a rollback leaves nothing", "[.slow]") {
  check_matrix(Kind::connection, aborts());
}

TEST_CASE("a connection lost at any step of recovery does not change the decision", "[.slow]") {
  check_matrix(Kind::connection, recoveries());
}

TEST_CASE("a connection that its server ends at any step of a commit leaves a true answer", "[.slow]") {
  check_matrix(Kind::backend, {{all_engines}});
}

TEST_CASE("a connection that its server ends at any other step leaves no false answer", "[.slow]") {
  check_matrix(Kind::backend,
               commits_on_pairs() + early_commits() + one_phase_commits() + aborts() + recoveries());
}

TEST_CASE("a server killed just before or after the decision leaves a true answer") {
  Trials trials;
  for (const Engine engine : {Engine::postgres, Engine::mysql}) {
    for (const Step& step : {"amid " + to_string(engine) + " prepare", DecidingSteps().durable,
                             "amid " + to_string(engine) + " commit"}) {
      CAPTURE(engine, step);
      const Aftermath aftermath = trials.run({all_engines}, {Kind::server, engine}, step);
      const bool kept = aftermath.answer == Outcome::committed;
      CHECK((kept || (aftermath.answer == Outcome::rolled_back && step.ends_with("prepare"))));
      CHECK(aftermath.kept_by == (kept ? all_engines : std::vector<Engine>()));
    }
  }
}

TEST_CASE("a server killed at any step of a commit on all engines leaves a true answer", "[.slow]") {
  check_matrix(Kind::server, {{all_engines}});
}

TEST_CASE("a server killed at any step of a commit on a pair leaves a true answer", "[.slow]") {
  check_matrix(Kind::server, commits_on_pairs());
}

TEST_CASE("a server killed at any step after an early return does not undo the commit", "[.slow]") {
  check_matrix(Kind::server, early_commits());
}

TEST_CASE("a server killed at any step of a one-phase commit leaves no false answer", "[.slow]") {
  check_matrix(Kind::server, one_phase_commits());
}

TEST_CASE("a server killed at any step of a rollback leaves nothing", "[.slow]") {
  check_matrix(Kind::server, aborts());
}

TEST_CASE("a server killed at any step of recovery does not change the decision", "[.slow]") {
  check_matrix(Kind::server, recoveries());
}

TEST_CASE(
    "an application or a connection lost at any step of a last participant's commit leaves all or nothing") {
  for (const Kind kind : {Kind::application, Kind::connection})
    check_matrix(kind, {{all_engines}}, {Engine::postgres});
}

TEST_CASE("an application or a connection lost at any step of a logical commit leaves all or nothing") {
  for (const Kind kind : {Kind::application, Kind::connection})
    check_matrix(kind, {{all_engines}}, {{}, both_servers});
}

// PostgreSQL holds the keys. In the first scenario it writes nothing else, and in the second it is alone.
TEST_CASE("after an application is killed at any step, a retry under its key applies the work exactly once") {
  check_matrix(Kind::application, with_keys({{all_engines, Ending::commit, {Engine::mysql, Engine::sqlite}},
                                             {{Engine::postgres}}}));
}

// With the log in PostgreSQL, MySQL's statements leave together with its prepare.
TEST_CASE("an application killed at any step of a batch or a group leaves all or nothing") {
  check_matrix(Kind::application,
               sent_as(Way::batch, {{both_servers}}) + sent_as(Way::group, {{both_servers}}),
               {Engine::postgres});
}

TEST_CASE("any loss at any step of a batch or a group leaves all or nothing, and a true answer",
          "[.slow][batches]") {
  const Scenarios plain{{both_servers}, {all_engines}, {{Engine::mysql}}};
  const Scenarios batches = sent_as(Way::batch, plain) + sent_as(Way::group, with_keys({{all_engines}}));
  for (const Kind kind : {Kind::application, Kind::connection, Kind::server}) {
    check_matrix(kind, batches);
    check_matrix(kind, sent_as(Way::batch, {{both_servers}}) + sent_as(Way::group, {{all_engines}}),
                 {Engine::postgres});
    check_matrix(kind, sent_as(Way::group, {{all_engines}}), {{}, both_servers});
  }
}

TEST_CASE("after any loss at any step, a retry under the key applies the work exactly once",
          "[.slow][keys]") {
  for (const Kind kind : {Kind::application, Kind::connection, Kind::server}) {
    check_matrix(kind, with_keys({{all_engines}, {{Engine::postgres}}}));
    for (const Engine host : all_engines) check_matrix(kind, with_keys({{all_engines}}), {host});
  }
}

TEST_CASE("an application killed at any step under the other protocols leaves all or nothing",
          "[.slow][logs]") {
  for (const Protocols& protocols : other_protocols)
    check_matrix(Kind::application, commits_under(protocols) + others_under(protocols), protocols);
}

TEST_CASE("a connection lost at any step under the other protocols leaves a true answer", "[.slow][logs]") {
  for (const Protocols& protocols : other_protocols)
    check_matrix(Kind::connection, commits_under(protocols) + others_under(protocols), protocols);
}

TEST_CASE("a server killed at any step under the other protocols leaves no false answer", "[.slow][logs]") {
  for (const Protocols& protocols : other_protocols)
    check_matrix(Kind::server, commits_under(protocols) + others_under(protocols), protocols);
}

TEST_CASE("a crowded PgBouncer killed at any step of a commit leaves a true answer") {
  check_matrix(Kind::pooler, {{both_servers}}, {}, PgBouncer::Keys::pooler);
}

TEST_CASE("any loss at any step behind a crowded PgBouncer leaves a true answer, and harms no bystander",
          "[.slow][poolers]") {
  using Keys = PgBouncer::Keys;
  const Kind kind = GENERATE(Kind::application, Kind::connection, Kind::pooler, Kind::backend, Kind::server);
  const Scenarios batches =
      sent_as(Way::batch, {{both_servers}}) + sent_as(Way::group, with_keys({{both_servers}}));
  const Protocols table{Engine::postgres};
  check_matrix(kind, commits_under({}) + Scenarios{{{Engine::postgres}}}, {}, Keys::pooler);
  check_matrix(kind, commits_under(table), table, Keys::pooler_and_direct_url);
  if (kind == Kind::backend || kind == Kind::server) return;
  check_matrix(kind, others_under({}) + batches, {}, Keys::pooler);
  check_matrix(kind, others_under(table) + batches, table, Keys::pooler_and_direct_url);
}

}  // namespace
}  // namespace flextx::test
