// The crash matrix for a transaction that submits a plan.
#include <set>

#include "tests/faults/crash/plan_trials.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tm/plans/plans.hpp"

namespace flextx::test {
namespace {

// The transaction books an order in each of the writers. Its plan copies the order in the last of them that
// is the bank's, and fails if it cannot see that.
class SubmittedPlan final : public PlanScenario {
 public:
  // With `is_first`, flextx_steps is missing each time. `second` is a further writer, and has that name.
  explicit SubmittedPlan(std::vector<Engine> writers, bool is_first = false, const Database* second = nullptr)
      : writers_(std::move(writers)), is_first_(is_first), second_(second) {}

  void set_up(Bank& bank) override {
    if (!is_first_) return;
    for (const Database& database : bank.databases()) database.query("DROP TABLE IF EXISTS flextx_steps");
  }

  void play(tm::Engine& engine, const Trial& trial) override {
    const tm::Outcome outcome = transact(engine, trial.number);
    if (outcome == tm::Outcome::committed) trial.note_answer("committed");
    if (outcome == tm::Outcome::rolled_back) trial.note_answer("rolled back");
    eventually([&] { return trial.has_struck() || has_no_plans(engine); });
    trial.mend();
    if (!eventually([&] { return has_no_plans(engine); }))
      throw std::runtime_error("the plan does not finish");
  }

  void check(const Trial& trial) override {
    const std::string number = std::to_string(trial.number);
    const std::int64_t runs =
        trial.bank[writers_.back()].number("SELECT COUNT(*) FROM deeds WHERE plan = " + number);
    const std::string orders = "SELECT COUNT(*) FROM transfers WHERE id = " + number;
    for (const Engine writer : writers_) CHECK(trial.bank[writer].number(orders) == runs);
    if (second_ != nullptr) CHECK(second_->number(orders) == runs);
    if (!trial.answer().empty()) CHECK(trial.answer() == (runs == 1 ? "committed" : "rolled back"));
    fates_.insert(runs);
  }

  // Faults that changed nothing would prove nothing.
  bool has_met_both_fates() const { return fates_ == std::set<std::int64_t>{0, 1}; }

 private:
  static bool has_no_plans(tm::Engine& engine) try {
    return engine.coordinator().log.plans().read_all().empty();
  } catch (const std::runtime_error&) {
    return false;
  }

  std::shared_ptr<const tm::flex::Program> program() const {
    tm::flex::Definition plan{"copy"};
    plan.steps = {{.name = "copy",
                   .resource = to_string(writers_.back()),
                   .run = {{{"INSERT INTO deeds SELECT id, 'copy', 1 FROM transfers WHERE id = :order"}}},
                   .compensate = {{{"DELETE FROM deeds WHERE plan = :order"}}},
                   .retry = {Retry::forever, 10ms}}};
    return std::make_shared<const tm::flex::Program>(plan);
  }

  tm::Outcome transact(tm::Engine& engine, int order) const {
    tm::Transaction transaction(engine.coordinator(), base::Duration::zero());
    const auto book = [&](const std::string& resource) {
      const auto connection = transaction.borrow(*engine.coordinator().find(resource));
      transaction.enlist({&connection, 1});
      transaction.execute(*connection, "INSERT INTO transfers VALUES (:order)", {{"order", order}});
    };
    try {
      for (const Engine writer : writers_) book(to_string(writer));
      if (second_ != nullptr) book("second");
    } catch (const xa::Failure&) {
      return transaction.rollback().outcome;
    }
    engine.plans().submit_with(transaction, program(), {{"order", order}});
    return transaction.commit().outcome;
  }

  const std::vector<Engine> writers_;
  const bool is_first_;
  const Database* const second_;
  std::set<std::int64_t> fates_;
};

void check_submit(PlanTrials& trials, const std::vector<Engine>& writers, const Victim& victim,
                  bool is_first = false) {
  CAPTURE(writers, is_first);
  SubmittedPlan scenario(writers, is_first);
  trials.check(scenario, victim);
  CHECK(scenario.has_met_both_fates());
}

void check_first_submit_in_two_files(const Protocols& protocols, std::size_t stride) {
  const Database second(Engine::sqlite);
  second.query("CREATE TABLE transfers (id BIGINT PRIMARY KEY)");
  PlanTrials trials(protocols, {Engine::sqlite}, Bank::resource("second", second.url()));
  SubmittedPlan scenario({Engine::sqlite}, true, &second);
  trials.check(scenario, {Victim::Kind::application}, stride);
  CHECK(scenario.has_met_both_fates());
}

TEST_CASE("an application killed in its first submit to two files leaves both order and plan, or neither") {
  check_first_submit_in_two_files({}, 5);
}

TEST_CASE("an application killed at any step of a first submit leaves both order and plan, or neither",
          "[.slow][outbox]") {
  for (const Protocols& protocols : {Protocols(), Protocols{Engine::sqlite}})
    check_first_submit_in_two_files(protocols, 1);
  PlanTrials trials;
  for (const Engine writer : all_engines) check_submit(trials, {writer}, {Victim::Kind::application}, true);
}

TEST_CASE("an application killed at any step of a submit leaves both order and plan, or neither",
          "[.slow][outbox]") {
  for (const Protocols& protocols : {Protocols(), {Engine::postgres}, {Engine::mysql}, {Engine::sqlite}}) {
    PlanTrials trials(protocols);
    for (const Engine writer : all_engines) check_submit(trials, {writer}, {Victim::Kind::application});
    check_submit(trials, {Engine::sqlite, Engine::postgres, Engine::mysql}, {Victim::Kind::application});
  }
}

TEST_CASE("a connection lost at any step of a submit leaves both order and plan, or neither",
          "[.slow][outbox]") {
  for (const Engine lost : both_servers) {
    for (const Protocols& protocols : {Protocols(), Protocols{lost}}) {
      PlanTrials trials(protocols, both_servers);
      check_submit(trials, {lost}, {Victim::Kind::connection, lost});
      check_submit(trials, both_servers, {Victim::Kind::connection, lost});
    }
  }
}

TEST_CASE("a server killed at any step of a submit leaves both order and plan, or neither",
          "[.slow][outbox]") {
  PlanTrials trials({}, both_servers);
  for (const Engine lost : both_servers) {
    check_submit(trials, {lost}, {Victim::Kind::server, lost});
    check_submit(trials, both_servers, {Victim::Kind::server, lost});
  }
}

}  // namespace
}  // namespace flextx::test
