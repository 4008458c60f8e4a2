// What show, the heuristic records and the history tell of a transaction that did not end cleanly.
#include <fstream>
#include <future>

#include "tests/integration/operations/wreck.hpp"
#include "tm/engine/engine.hpp"
#include "tm/log/operator_actions.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

void take_down(Wreck& wreck, Engine engine) {
  const Port nobody;
  wreck.configure("", {{engine, wreck.bank[engine].url_at(nobody.number())}});
}

auto has_branch(const std::string& name, const std::string& state) {
  return has(R"({"name":")" + name + R"(","state":")" + state + R"("})");
}

std::string shown(const std::string& id) { return run_cli({"show", id, "--json"}).output; }

std::string history() { return run_cli({"list", "--history"}).output; }

template <class Use>
void with_log(Use use) {
  use(*tm::open_log(api::load_config(api::default_config_path())));
}

tm::OperatorAction action_on(const std::string& id, tm::OperatorAction::Kind kind, base::Duration age = {}) {
  return {tm::parse_transaction_id(id).value(), kind, base::system_clock().moment() - age, "ann"};
}

TEST_CASE("show and a forced rollback give the fate of a branch that recovery has committed") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  const bool is_back_first = GENERATE(true, false);
  CAPTURE(protocols, is_back_first);
  Wreck wreck(true, protocols);
  const std::string id = listed("committing");
  take_down(wreck, Engine::mysql);
  CHECK(run_cli({"recover"}).status == 3);
  CHECK_THAT(shown(id), has_branch("postgres", "committed") && has_branch("mysql", "unreachable"));

  if (is_back_first) wreck.configure();
  CHECK(run_cli({"resolve", id, "--rollback", "--force"}).status == 3);
  CHECK_THAT(history(), has(" asked to roll it back, by force; but ") &&
                            has(is_back_first ? "postgres was committed" : "not finished"));
  CHECK_THAT(shown(id), has_branch("mysql", is_back_first ? "rolled back" : "unreachable"));
  wreck.configure();
  CHECK(eventually([&] { return run_cli({"recover"}).status == 3 && wreck.bank.prepared_count() == 0; }));
  CHECK_THAT(shown(id), has_branch("postgres", "committed") && has_branch("mysql", "rolled back") &&
                            has("mysql: its branch was rolled back (") && !has("without flextx's decision"));
  CHECK(wreck.bank.balances() == std::vector<std::int64_t>{105, 100});
}

TEST_CASE("show names the branches that followed the decision beside one that did not") {
  Wreck wreck(true);
  const std::string id = listed("committing");
  const Database& postgres = wreck.bank[Engine::postgres];
  postgres.finish_by_hand(postgres.prepared().at(0), false);
  CHECK_THAT(shown(id), has_branch("postgres", "rolled back") && has_branch("mysql", "prepared"));
  CHECK(eventually([&] { return run_cli({"recover"}).status == 3 && wreck.bank.run_count() == 0; }));
  CHECK_THAT(shown(id), has_branch("postgres", "rolled back") && has_branch("mysql", "committed"));
}

TEST_CASE("show names every branch of a commit that split in its own program") {
  Shop shop({}, {Engine::postgres});
  shop.fuse.set_hook(
      [](const HookedResource::Call& call) { return call.name == "commit" ? XA_HEURRB : XA_OK; });
  Manager manager;
  CHECK_THROWS_AS(shop.deposit(manager).commit(), OutcomeUnknown);
  CHECK_THAT(shown(listed("heuristic")),
             has_branch("hooked", "rolled back") && has_branch("postgres", "committed"));
}

TEST_CASE("the history does not say that a resolution was carried out when it was not") {
  Wreck wreck(true);
  const std::string id = listed("committing");
  take_down(wreck, Engine::mysql);
  CHECK_THAT(run_cli({"resolve", id, "--commit"}).output, has("not finished yet"));
  CHECK_THAT(history(), has(" asked to commit it; but it was not finished then") && !has("committed it"));
  wreck.configure();
  CHECK(run_cli({"resolve", id, "--commit"}).status == 0);
  CHECK_THAT(history(), has("not finished then") && has(" committed it\n"));
}

TEST_CASE("a heuristic outcome that has been forgotten stays so while its decision is still in the log") {
  const bool is_overruled = GENERATE(true, false);
  CAPTURE(is_overruled);
  Wreck wreck(true);
  const std::string id = listed("committing");
  const std::filesystem::path run = wreck.bank.run_paths().at(0);
  const std::string with_decision = read_file(run);
  const Database& postgres = wreck.bank[Engine::postgres];
  if (!is_overruled) postgres.finish_by_hand(postgres.prepared().at(0), false);
  CHECK(run_cli(is_overruled ? Words{"resolve", id, "--rollback", "--force"} : Words{"recover"}).status == 3);
  REQUIRE(run_cli({"forget", id}).status == 0);
  std::ofstream(run) << with_decision;  // as a crash may bring it back
  CHECK(wreck.recovers_fully());
}

TEST_CASE("a damaged heuristic record holds up no recovery and can be forgotten") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  CAPTURE(protocols);
  Wreck wreck(true, protocols);
  const std::string id = listed("committing");
  const tm::Heuristic other{{tm::random_uuid(), 1}, "fees.2"};
  tm::OperatorAction decision = action_on(id, tm::OperatorAction::Kind::roll_back);
  decision.is_forced = true;
  with_log([&](tm::DecisionLog& log) {
    log.put_note("heuristic", other.name(), "damaged");
    log.put_note("act", id + ".1", "damaged");
    REQUIRE(tm::put_decision(log, decision));
  });
  CHECK(eventually([&] { return run_cli({"recover"}).status == 3 && wreck.bank.prepared_count() == 0; }));
  CHECK(wreck.bank.balances().at(1) == 100);
  CHECK_THAT(run_cli({"list"}).output,
             has("fees.2: ") && has("cannot be read") && has("ann forced a rollback"));
  CHECK(run_cli({"forget", tm::to_text(other.transaction)}).status == 0);
  CHECK_THAT(run_cli({"list"}).output, !has("fees.2"));
}

TEST_CASE("the loser of two opposite forced decisions leaves no trace") {
  const int round = GENERATE(range(0, 3));
  const Protocols protocols = round == 0 ? Protocols{Engine::postgres} : Protocols{};
  Wreck wreck(true, protocols);
  const std::string id = listed("committing");
  Process rollback({FLEXTX_CLI, "resolve", id, "--rollback", "--force"});
  Process commit({FLEXTX_CLI, "resolve", id, "--commit", "--force"});
  rollback.wait();
  commit.wait();
  const bool is_committed = wreck.bank.balances().at(1) == 105;
  CHECK((is_committed ? rollback : commit).wait() != 0);
  CHECK(has("forced a rollback").match(run_cli({"list"}).output) == !is_committed);
  CHECK(has("roll").match(history()) == !is_committed);
}

TEST_CASE("the history keeps actions for a year and forced decisions for good") {
  const Bank bank({Engine::sqlite});
  const std::string run = tm::to_text(tm::random_uuid());
  tm::OperatorAction forced = action_on(run + ".1", tm::OperatorAction::Kind::commit, 24h * 500);
  forced.is_forced = true;
  with_log([&](tm::DecisionLog& log) {
    tm::put_decision(log, forced);
    tm::put_action(log, tm::Register::history,
                   action_on(run + ".2", tm::OperatorAction::Kind::retry, 24h * 400));
    tm::put_action(log, tm::Register::history,
                   action_on(run + ".3", tm::OperatorAction::Kind::retry, 24h * 300));
    log.record({tm::parse_transaction_id(run + ".4").value(), "sqlite"});
  });
  REQUIRE(run_cli({"forget", run + ".4"}).status == 0);
  CHECK_THAT(run_cli({"list", "--history", "--json"}).output,
             has(run + ".1") && !has(run + ".2") && has(run + ".3") && has(run + ".4"));

  // show reads the acts on its own subject only.
  with_log([&](tm::DecisionLog& log) { log.put_note("act", run + ".30.1", "damaged"); });
  CHECK(run_cli({"show", run + ".3"}).status == 0);
}

TEST_CASE("a decision that a resource refuses is an error at once and list gives the reason") {
  const int refusal = GENERATE(XAER_PROTO, XAER_INVAL);
  Shop shop({}, {Engine::postgres});
  shop.configure("delivery = '24h'\n");  // so a commit that waited for the resource would never return
  std::atomic<int> answer = refusal;
  std::atomic<int> errors = 0;
  shop.fuse.set_hook(
      [&](const HookedResource::Call& call) { return call.name == "commit" ? answer.load() : XA_OK; });
  flextx_set_diagnostics(
      [](const flextx_diagnostic* told, void* count) {
        if (told->severity == FLEXTX_SEVERITY_ERROR) ++*static_cast<std::atomic<int>*>(count);
      },
      &errors);
  const std::shared_ptr<void> unhook(nullptr, [](void*) { flextx_set_diagnostics(nullptr, nullptr); });
  Manager manager;
  shop.deposit(manager).commit();
  CHECK(errors > 0);
  const Ran list = run_cli({"list"});
  CHECK(list.status == 3);
  CHECK_THAT(list.output, has("hooked: xa_commit returned " + xa::to_string(xa::Code{refusal})));
  answer = XA_OK;
  CHECK(all_is_finished());
  CHECK(eventually([&] { return shop.bank.leftovers().size() == 1; }));  // the program's own file
}

}  // namespace
}  // namespace flextx::test
