// The crash matrix for a plan with HTTP steps, a signal and for_each.
#include "tests/faults/crash/plan_trials.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/mock_service.hpp"
#include "tm/plans/plans.hpp"

namespace flextx::test {
namespace {

// POST makes a booking, once for each idempotency key, and DELETE /NUMBER cancels that one.
class Bookings {
 public:
  std::string section() const { return service_.section("bookings"); }

  // How many have been made since this was last called, and how many of those stand.
  std::pair<std::size_t, std::size_t> take() {
    const std::lock_guard lock(mutex_);
    return {std::exchange(by_key_, {}).size(), std::exchange(standing_, {}).size()};
  }

 private:
  net::HttpResponse answer(const net::HttpRequest& request) {
    const std::lock_guard lock(mutex_);
    if (request.method == "DELETE") return {standing_.erase(request.target.substr(1)) > 0 ? 200U : 404U};
    const auto [booking, is_new] =
        by_key_.try_emplace(net::find_header(request.headers, "Idempotency-Key"), std::to_string(++count_));
    if (is_new) standing_.insert(booking->second);
    return {200, "{\"id\": " + booking->second + "}", "application/json"};
  }

  std::mutex mutex_;
  std::map<std::string, std::string> by_key_;
  std::set<std::string> standing_;
  int count_ = 0;
  MockService service_{[this](const net::HttpRequest& request) { return answer(request); }};
};

// It reads two lines, reserves each, books a charge and a label for each line, awaits approval, and ships.
class ApprovedOrder final : public PlanScenario {
 public:
  ApprovedOrder(Bookings& bookings, Engine engine, bool is_approved)
      : bookings_(bookings), engine_(engine), is_approved_(is_approved) {}

  void play(tm::Engine& engine, const Trial& trial) override {
    const auto run = engine.plans().submit({program(), {{"plan", trial.number}}});
    run->start(true);
    const auto is_at_rest = [&] { return run->wait(std::chrono::steady_clock::now()); };
    require(eventually(
        [&] { return is_at_rest() || run->report().step("approval").state == StepState::executing; }));
    if (send_verdict(engine, run->id(), trial)) run->wait();
    trial.mend();
    require(eventually([&] { return (send_verdict(engine, run->id(), trial), run->report().finished); }));
    trial.note_answer(run->report().committed() ? "committed" : "rolled back");
  }

  void resume(tm::Engine& engine, const Trial& trial) override {
    for (const auto& [id, slots] : engine.coordinator().log.plans().read_all())
      send_verdict(engine, id, trial);
  }

  void check(const Trial& trial) override {
    const auto deltas = [&](const std::string& step) {
      std::multiset<int> found;
      for (const auto& row : trial.bank[engine_].query("SELECT delta FROM deeds WHERE step = '" + step +
                                                       "' AND plan = " + std::to_string(trial.number)))
        found.insert(std::stoi(row.at(0)));
      return found;
    };
    const auto [made, standing] = bookings_.take();
    const std::multiset<int> reserved = deltas("reserve");
    const std::multiset<int> shipped = deltas("ship");
    const bool has_committed = shipped == std::multiset{7};
    CAPTURE(is_approved_, reserved, made, trial.answer());
    CHECK(made <= 3);
    CHECK(standing == (has_committed ? 3 : 0));
    // If its server went down in its commit, the last step may be compensated too.
    if (!has_committed && !shipped.empty()) CHECK(shipped == std::multiset{0, 7});
    if (!reserved.empty() || made > 0)
      CHECK(reserved == (has_committed ? std::multiset{1, 2} : std::multiset{-2, -1, 1, 2}));
    CHECK(trial.answer() != (has_committed ? "rolled back" : "committed"));
    // Each step has the retries to outlast one fault, so only the verdict can stop a plan that has begun.
    if (trial.victim.kind != Victim::Kind::server)
      CHECK(has_committed == (is_approved_ && !reserved.empty()));
    if (!is_approved_) CHECK_FALSE(has_committed);
  }

 private:
  static void require(bool is_in_time) {
    if (!is_in_time) throw std::runtime_error("the plan does not go on");
  }

  // A signal that has been acknowledged is never sent again, so its loss would leave the plan waiting.
  bool send_verdict(tm::Engine& engine, const tm::TransactionId& plan, const Trial& trial) const try {
    using Verdict = tm::flex::Signal::Kind;
    if (!trial.answer().empty()) return true;
    engine.plans().signal(plan, {"approved", is_approved_ ? Verdict::given : Verdict::rejected, {{"by", 7}}});
    trial.note_answer("signalled");
    return true;
  } catch (const std::runtime_error&) {
    return false;
  }

  std::shared_ptr<const tm::flex::Program> program() const {
    using Body = tm::flex::StepBody;
    const auto deed = [](const std::string& values) {
      return Body{{{"INSERT INTO deeds VALUES (:plan, " + values + ")"}}};
    };
    const auto request = [](const char* method, const char* path) {
      return Body{.request = HttpRequest{"bookings", method, path}};
    };
    const std::string resource = to_string(engine_);
    tm::flex::Definition plan{"order"};
    plan.steps = {
        {.name = "lines",
         .resource = resource,
         .run = {{{"SELECT id FROM accounts WHERE id <= 2 ORDER BY id"}}},
         .compensate = {{{"SELECT 1"}}}},
        {.name = "reserve",
         .resource = resource,
         .run = deed("'reserve', :lines.id"),
         .compensate = deed("'reserve', 0 - :lines.id"),
         .for_each = "lines"},
        {.name = "charge", .run = request("POST", "/"), .compensate = request("DELETE", "/:charge.id")},
        {.name = "label",
         .run = request("POST", "/"),
         .compensate = request("DELETE", "/:label.id"),
         .for_each = "lines"},
        {.name = "approval", .signal = "approved"},
        {.name = "ship",
         .resource = resource,
         .run = deed("'ship', :approval.by"),
         .compensate = deed("'ship', 0")}};
    for (std::string previous; tm::flex::StepDefinition & step : plan.steps) {
      step.after_success = std::exchange(previous, step.name);
      if (step.signal.empty()) step.retry = {3, 10ms};
    }
    return std::make_shared<const tm::flex::Program>(plan);
  }

  Bookings& bookings_;
  const Engine engine_;
  const bool is_approved_;
};

void check_order(const Protocols& protocols, Engine engine, Victim::Kind kind, std::size_t stride = 1) {
  Bookings bookings;
  PlanTrials trials(protocols, {engine}, bookings.section());
  for (const bool is_approved : {true, false}) {
    ApprovedOrder scenario(bookings, engine, is_approved);
    trials.check(scenario, {kind, engine}, stride);
  }
}

TEST_CASE("an application killed in a plan with HTTP, a signal and for_each leaves it committed or undone") {
  check_order({}, Engine::sqlite, Victim::Kind::application, 13);
}

TEST_CASE("an application killed at any step of a plan with HTTP, a signal and for_each leaves it whole",
          "[.slow][outside]") {
  check_order({}, Engine::sqlite, Victim::Kind::application);
  for (const Engine host : all_engines) check_order({host}, host, Victim::Kind::application);
}

TEST_CASE("a connection lost at any step of a plan with HTTP, a signal and for_each leaves it whole",
          "[.slow][outside]") {
  for (const Engine host : both_servers) check_order({host}, host, Victim::Kind::connection);
}

TEST_CASE("a server killed at any step of a plan with HTTP, a signal and for_each leaves it whole",
          "[.slow][outside]") {
  check_order({}, Engine::postgres, Victim::Kind::server);
}

}  // namespace
}  // namespace flextx::test
