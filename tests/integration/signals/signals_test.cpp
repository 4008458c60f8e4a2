// How a signal reaches its plan, and what its sender is told.
#include <future>
#include <limits>

#include "tests/integration/signals/office.hpp"
#include "tests/support/dump_tools.hpp"
#include "tests/support/proxy.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::test {
namespace {

Words approval(const std::string& plan, const std::string& bonus = "2") {
  return {"signal", plan, "approved", "--set", "bonus=" + bonus};
}

bool is_note(const std::string& file) { return file.ends_with(".signal"); }

// Whether it is told that the signal counts.
bool sends(Manager& manager, const std::string& plan, const Signal& signal) try {
  manager.signal(plan, signal);
  return true;
} catch (const PlanError&) {
  return false;
}

// Every wait that has begun by now, and is no longer than that, is then over.
void outlast(std::chrono::milliseconds timeout) {
  const auto end = std::chrono::system_clock::now() + timeout;
  REQUIRE(eventually([&] { return std::chrono::system_clock::now() > end; }));
}

void check_names(const Protocols& protocols) {
  const Office office(protocols);
  std::optional<Manager> manager(std::in_place);
  for (const std::string form : {"id", "short id", "key"}) {
    PlanRun run = manager->submit(Plan::load(office.loan()), {}, {.key = form});
    Office::await_wait(run);
    const std::string id = run.report().id;
    const std::string name =
        form == "short id" ? tm::to_short_text(tm::parse_transaction_id(id).value()) : id;
    CHECK(field_of(exits_with(0, approval(form == "key" ? form : name) + Words{"--json"}), "id") == id);
    CHECK(run.wait().committed());
  }
  manager.reset();
  office.check_end(121);
}

TEST_CASE("a signal from another process reaches a waiting plan by its id, its short id or its key") {
  check_names(GENERATE(Protocols{}, Protocols{Engine::postgres}));
}

void check_early_signal(const Protocols& protocols) {
  const Office office(protocols);
  Office::detach(office.loan());
  CHECK_THAT(exits_with(1, {"signal", "loan 1", "approved"}), has("uses the signal's value 'bonus'"));
  CHECK_THAT(exits_with(1, {"signal", "loan 1", "aproved"}), has("did you mean 'approved'?"));
  CHECK_THAT(exits_with(0, approval("loan 1")), has("Sent."));
  exits_with(0, approval("loan 1"));
  CHECK_THAT(exits_with(1, approval("loan 1", "3")), has("counts once"));
  CHECK_THAT(exits_with(1, {"signal", "loan 1", "approved", "--reject", "--json"}),
             has(R"("ok":false)") && has("counts once"));
  CHECK(office.balance() == 100);
  office.check_end(107);
  CHECK_THAT(exits_with(1, approval("loan 1")), has("has finished"));
  CHECK_THAT(exits_with(2, approval("loan 2")), has("nothing unfinished has the id or key 'loan 2'"));
  CHECK(office.bank.leftovers().empty());
}

TEST_CASE("a signal that comes before its step waits, and with no process running, is kept and counts once") {
  check_early_signal(GENERATE(from_range(both_logs)));
}

void check_repeats(const Protocols& protocols) {
  const Office office(protocols);
  const std::string longest(64, 'x');
  std::optional<Manager> manager(std::in_place);
  PlanRun run = manager->submit(Plan::load(office.plan("[[step]]\nname = 'first'\nsignal = '" + longest +
                                                       "'\n[[step]]\nname = 'last'\nsignal = 'last'\n")));
  const std::string id = run.report().id;
  const Parameters values{{"n", 1}, {"price", 0.5}, {"none", Value()}, {"text", std::string(60'000, 'y')}};
  for (int times = 0; times < 3; ++times) manager->signal(id, {longest, values});
  CHECK_THROWS_WITH(manager->signal(id, {longest, {{"n", 2}}}), has("given before, with other values"));
  CHECK_THROWS_WITH(manager->signal(id, {longest, values, true}), has("given before"));
  manager->signal(id, {"last"});
  CHECK(run.wait().step("first").results == values);
  manager.reset();
  office.check_end(100);
}

TEST_CASE("a signal that its plan has taken can be repeated but not changed") {
  check_repeats(GENERATE(from_range(both_logs)));
}

TEST_CASE("a signal that could not be kept is refused, and leaves the way open") {
  const Office office;
  std::optional<Manager> manager(std::in_place);
  PlanRun run = manager->submit(Plan::load(office.loan()));
  const std::string id = run.report().id;
  for (const Value& bad : {Value(std::numeric_limits<double>::quiet_NaN()), Value(std::string(70'000, 'x')),
                           Value(List(std::vector<Value>{1, 2}))})
    CHECK_THROWS_AS(manager->signal(id, {"approved", {{"bonus", bad}}}), PlanError);
  CHECK_THROWS_AS(manager->signal(id, {"../approved"}), PlanError);
  CHECK_THROWS_AS(manager->signal("", {"approved"}), PlanError);
  manager->signal(id, {"approved", {{"bonus", 2}}});
  CHECK(run.wait().committed());
  manager.reset();
  office.check_end(107);
}

TEST_CASE("a signal's values choose among steps, and a rejection or a timeout leads to after_failure") {
  const auto [verdict, balance] = GENERATE(
      table<std::string, int>({{"small", 101}, {"large", 110}, {"rejected", 99}, {"timed out", 99}}));
  CAPTURE(verdict);
  const Office office;
  const std::string add = "resource = '@'\nrun = 'UPDATE accounts SET balance = balance + ";
  const std::string file =
      office.plan("accept = 'small or large or fee'\n[[step]]\nname = 'approval'\nsignal = 'approved'\n" +
                  std::string(verdict == "timed out" ? "timeout = '1ms'\n" : "") +
                  "[[step]]\nname = 'small'\nwhen = 'approval.sum < 50'\n" + add + "1'\n" +
                  "[[step]]\nname = 'large'\nwhen = 'approval.sum >= 50'\n" + add + "10'\n" +
                  "[[step]]\nname = 'fee'\nafter_failure = 'approval'\n" + add + "-1'\n");
  Manager manager;
  PlanRun run = manager.submit(Plan::load(file));
  if (verdict == "rejected") manager.signal(run.report().id, {.name = "approved", .reject = true});
  if (balance > 100) manager.signal(run.report().id, {"approved", {{"sum", verdict == "small" ? 9 : 50}}});
  CHECK(run.wait().committed());
  CHECK(office.balance() == balance);
}

TEST_CASE("a signal for a step that the plan has passed over is refused") {
  const Office office;
  Manager manager;
  PlanRun run = manager.submit(Plan::load(office.plan(R"(
[[step]]
name = "first"
signal = "first"
[[step]]
name = "appeal"
signal = "appeal"
after_failure = "first"
vital = false
[[step]]
name = "approval"
after_success = "first"
signal = "approved"
)")));
  manager.signal(run.report().id, {"first"});
  Office::await_wait(run);
  CHECK_THROWS_WITH(manager.signal(run.report().id, {"appeal"}), has("gone on without step 'appeal'"));
}

void check_signal_in_time(const Protocols& protocols) {
  const Office office(protocols);
  // On a slow machine the signal itself may be late, and is then tried with more time.
  for (std::chrono::milliseconds timeout = 400ms;; timeout *= 2) {
    const std::string key = std::to_string(timeout.count());
    Office::detach(office.loan("timeout = '" + key + "ms'"), key);
    run_cli({"recover"});
    const auto waiting = std::chrono::steady_clock::now();
    if (run_cli(approval(key)).status != 0 && timeout < 60s) continue;
    outlast(timeout -
            std::chrono::floor<std::chrono::milliseconds>(std::chrono::steady_clock::now() - waiting));
    break;
  }
  office.check_end(107);
}

TEST_CASE("a signal that was sent in time counts though its plan is taken over after the deadline") {
  check_signal_in_time({});
}

std::string loan_with_timeout(const Office& office, const std::string& limit,
                              const std::string& milliseconds) {
  const std::string timeout = "timeout = '" + milliseconds + "ms'\n";
  if (limit == "group") return office.loan("parent = 'group'", "[[step]]\nname = 'group'\n" + timeout);
  return limit == "step" ? office.loan(timeout) : office.loan("", timeout);
}

TEST_CASE("a signal that was sent in time counts though its group's time runs out before the takeover") {
  const Office office{Protocols()};
  for (std::chrono::milliseconds time = 300ms;; time *= 2) {
    const std::string key = std::to_string(time.count());
    const std::string group = "[[step]]\nname = 'group'\ntimeout = '" + key + "ms'\n";
    const Scratch scratch;
    Office::detach(
        scratch.write("plan.toml", "name = 'p'\n" + group +
                                       "[[step]]\nname = 'wait'\nparent = 'group'\nsignal = 'approved'\n"),
        key);
    run_cli({"recover"});
    // On a slow machine the signal may be late, and is then tried with more time.
    if (run_cli({"signal", key, "approved"}).status != 0 && time < 60s) continue;
    outlast(time);
    CHECK_THAT(run_cli({"recover"}).output, has("committed"));
    break;
  }
}

void check_late_signal(const Protocols& protocols, const std::string& limit) {
  CAPTURE(limit, protocols);
  const Office office(protocols);
  // On a slow machine the time may run out while recover still has the plan, which is then tried with more.
  for (std::chrono::milliseconds time = 200ms;; time *= 2) {
    const std::string key = std::to_string(time.count());
    Office::detach(loan_with_timeout(office, limit, key), key);
    if (!has("is unfinished: it waits").match(run_cli({"recover"}).output) && time < 60s) continue;
    outlast(time);
    CHECK_THAT(exits_with(1, approval(key)),
               has("too late: the wait for the signal 'approved' has timed out"));
    break;
  }
  office.check_end(100);
}

TEST_CASE(
    "a signal that comes after the timeout of its step, its group or its plan is refused, even with no "
    "process running") {
  check_late_signal({}, GENERATE("step", "group", "plan"));
}

void check_racing_senders(const Protocols& protocols, bool has_owner) {
  const Office office(protocols);

  CAPTURE(office.bank.protocols(), has_owner);
  Office::leave_waiting(office.loan());
  std::optional<Process> daemon;
  if (has_owner) REQUIRE(comes_to_print(daemon.emplace(Words{FLEXTX_CLI, "daemon"}), "plan_taken_over"));
  std::deque<Process> senders;
  // The first two lack the value, and must not be in the way of those that have it.
  for (int bonus = -1; bonus <= 4; ++bonus) {
    senders.emplace_back(Words{FLEXTX_CLI} + (bonus < 1 ? Words{"signal", "loan 1", "approved"}
                                                        : approval("loan 1", std::to_string(bonus))));
  }
  std::vector<int> winners;
  for (int bonus = -1; Process & sender : senders) {
    const int status = sender.wait();
    INFO(sender.errors());
    CHECK(status <= 1);
    if (status == 0) winners.push_back(bonus);
    ++bonus;
  }
  REQUIRE(winners.size() == 1);
  daemon.reset();
  office.check_end(105 + winners.front());
}

TEST_CASE("of senders that race, exactly one is told that it counts, and the plan has that one's values") {
  check_racing_senders({}, GENERATE(true, false));
}

TEST_CASE("a signal that will be refused does not take the place of one that comes after it") {
  const Office office;
  Manager manager;
  PlanRun run = manager.submit(Plan::load(office.loan()), {}, {.key = "loan 1"});
  Process lacking({FLEXTX_CLI, "signal", "loan 1", "approved"});
  REQUIRE(eventually([&] {
    const Words left = office.bank.leftovers();
    return std::ranges::any_of(left, is_note) || !lacking.is_running();
  }));
  manager.signal("loan 1", {"approved", {{"bonus", 2}}});
  CHECK(lacking.wait() == 1);
  CHECK(run.wait().committed());
}

TEST_CASE("a signal that is damaged in the log is reported") {
  const Office office;
  Office::leave_waiting(office.loan());
  exits_with(0, approval("loan 1"));
  const Words files = office.bank.leftovers();
  const auto note = std::ranges::find_if(files, is_note);
  REQUIRE(note != files.end());
  const std::filesystem::path damaged = office.bank.scratch().write("log/" + *note, "not a signal");
  const Process daemon({FLEXTX_CLI, "daemon"});
  CHECK(comes_to_print(daemon, "signals are held up: "));
  CHECK_THAT(exits_with(1, {"doctor"}), has(*note));
  std::filesystem::remove(damaged);
  exits_with(0, approval("loan 1"));
  CHECK(comes_to_print(daemon, "has committed"));
}

void check_race_with_timeout(const Protocols& protocols) {
  const Office office(protocols);
  std::optional<Manager> owner(std::in_place);
  std::optional<Manager> other(std::in_place);
  const Plan plan =
      Plan::load(office.plan("[[step]]\nname = 'approval'\nsignal = 'approved'\ntimeout = '40ms'\n"));
  const auto race = [&](int round) {
    PlanRun run = owner->submit(plan);
    std::this_thread::sleep_for(round * 3ms);  // which only spreads the rounds around the deadline
    const bool counts = sends(round % 2 == 0 ? *owner : *other, run.report().id, {"approved"});
    return std::pair(counts, run.wait().committed());
  };
  std::vector<std::future<std::pair<bool, bool>>> rounds(24);
  for (int round = 0; auto& result : rounds) result = std::async(std::launch::async, race, round++);
  for (auto& result : rounds) {
    const auto [counts, has_committed] = result.get();
    CHECK(counts == has_committed);
  }
  owner.reset();
  other.reset();
  office.check_end(100);
}

TEST_CASE("a sender that races the timeout is told the truth") { check_race_with_timeout({}); }

void check_backup(const Protocols& protocols) {
  const DumpTools tools;
  const Office office(protocols);
  // Because of its code, flextx backup cannot take the plan over and hand it the signal.
  const auto open_manager = [] {
    StepLibrary library;
    library.define({"nothing"}, [](StepContext&) {});
    return Manager(required_variable("FLEXTX_CONFIG"), std::move(library));
  };
  const std::string code =
      "[[step]]\nname = 'code'\nrun = { code = 'nothing' }\ncompensate = { code = 'nothing' }";
  const Plan plan = Plan::load(office.loan("", code));
  {
    Manager manager = open_manager();
    Office::await_wait(manager.submit(plan, {}, {.key = "loan 1"}));
  }
  exits_with(0, approval("loan 1"));
  const Scratch scratch;
  exits_with(0, {"backup", scratch / "backup"});

  const Database& original = office.bank.databases().front();
  const Database copy(original.engine());
  std::string config = read_file(office.bank.config());
  config.replace(config.find(original.url()), original.url().size(), copy.url());
  const std::string log = office.bank.log_directory();
  if (const std::size_t at = config.find(log); at != std::string::npos) config.replace(at, log.size(), "log");
  const Variable restored("FLEXTX_CONFIG", scratch.write("flextx.toml", config));
  exits_with(0, {"restore", scratch / "backup"});
  CHECK_THAT(exits_with(1, approval("loan 1", "3")), has("counts once"));
  CHECK(open_manager().run(plan, {}, {.key = "loan 1"}).committed());
  CHECK(copy.number("SELECT balance FROM accounts WHERE id = 1") == 107);
  CHECK(office.balance() == 105);
}

TEST_CASE("a backup has the signal that its plan has yet to take") { check_backup({}); }

TEST_CASE("plans that wait have no thread and send no query of their own") {
  constexpr int plans = 150;
  Office office({Engine::postgres});
  std::atomic<int> requests = 0;
  const Proxy proxy(Engine::postgres, [&](std::string&) {
    ++requests;
    return Proxy::Action::pass;
  });
  office.bank.configure(Bank::resource("postgres", office.bank[Engine::postgres].url_at(proxy.port())));
  Manager manager;
  const Plan plan = Plan::load(office.plan("[[step]]\nname = 'approval'\nsignal = 'approved'\n"));
  for (int count = 0; count < plans; ++count) Office::await_wait(manager.submit(plan));
  CHECK(std::distance(std::filesystem::directory_iterator("/proc/self/task"), {}) < plans / 3);
  const auto is_quiet_for_a_second = [&] {
    const int before = requests;
    outlast(1s);
    return requests - before < plans / 3;
  };
  CHECK(eventually(is_quiet_for_a_second));
}

void check_detach(const Protocols& protocols) {
  const Office office(protocols);
  const Words detach{"run", office.loan(), "--detach", "--key", "loan 1", "--set", "customer=7", "--json"};
  const std::string first = exits_with(0, detach);
  const std::string second = exits_with(0, detach);
  CHECK_THAT(first, has(R"("repeated":false)"));
  CHECK_THAT(second, has(R"("repeated":true)"));
  CHECK(field_of(first, "id") == field_of(second, "id"));
  CHECK_THAT(exits_with(2, {"run", office.loan(), "--detach", "--key", "loan 1", "--set", "customer=8"}),
             has("other parameters; nothing was run"));
  CHECK(office.balance() == 100);
  const std::string listed = exits_with(3, {"list"});
  CHECK_THAT(listed, has("plan loan has yet to begin; no process runs it"));
  CHECK(std::ranges::count(listed, '\n') == 2);

  const bool approves = !office.bank.protocols().log_host;
  exits_with(0, approves ? approval("loan 1") : Words{"signal", "loan 1", "approved", "--reject"});
  office.check_end(approves ? 107 : 100);
  CHECK(field_of(exits_with(approves ? 0 : 1, detach), "outcome") ==
        (approves ? "committed" : "rolled_back"));
  office.check_end(approves ? 107 : 100);
}

TEST_CASE("run --detach runs nothing, and with a key logs its plan once") { check_detach({}); }

TEST_CASE("signals and detached plans work alike with a table log in any database", "[.]") {
  const Protocols protocols{GENERATE(from_range(all_engines))};
  CAPTURE(protocols);
  SECTION("names") { check_names(protocols); }
  SECTION("early signal") { check_early_signal(protocols); }
  SECTION("repeats") { check_repeats(protocols); }
  SECTION("signal in time") { check_signal_in_time(protocols); }
  SECTION("late signal") { check_late_signal(protocols, GENERATE("step", "group", "plan")); }
  SECTION("racing senders") { check_racing_senders(protocols, GENERATE(true, false)); }
  SECTION("race with timeout") { check_race_with_timeout(protocols); }
  SECTION("backup") { check_backup(protocols); }
  SECTION("detach") { check_detach(protocols); }
}

}  // namespace
}  // namespace flextx::test
