// What the commands say that an id stands for, and the other names that they take for it.
#include <boost/algorithm/hex.hpp>

#include "base/text.hpp"
#include "tests/integration/operations/wreck.hpp"
#include "tm/engine/engine.hpp"
#include "tm/plans/summaries.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

const TransactionOptions checkout{.key = "order 17", .label = "checkout"};

tm::Settings current_settings() { return api::load_config(api::default_config_path()); }

auto names_id(const std::string& id) { return has(R"("id":")" + id + '"'); }

TEST_CASE("a transaction's label, key and origin are told from its crash to its recovery") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  CAPTURE(protocols);
  Wreck wreck(true, protocols, checkout);
  const std::string id = listed("committing");
  // A recovery that cannot finish writes the record anew.
  wreck.bank.switch_to(protocols);
  CHECK(run_cli({"recover", "--dry-run"}).status == 3);
  CHECK_THAT(run_cli({"list"}).output,
             has(short_form(id) + "  ") && has("  checkout  order 17  ") && has(wreck.process) && !has(id));
  CHECK_THAT(run_cli({"recover"}).output,
             has(id + " ('checkout', key 'order 17', from ") && has(wreck.process));
  CHECK_THAT(run_cli({"list", "--json"}).output,
             names_id(id) && has(R"("short_id":")" + short_form(id)) &&
                 has(R"("label":"checkout","key":"order 17","origin":")") && has(wreck.process));
  CHECK_THAT(run_cli({"show", "order 17"}).output,
             has(id) && has("label: checkout\nkey: order 17\norigin: "));
  wreck.configure();
  CHECK(wreck.recovers_fully());
}

TEST_CASE("a transaction without a commit record is known by its origin") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  const Wreck wreck(false, protocols, {.label = "checkout"});
  CHECK_THAT(run_cli({"show", listed("aborting")}).output, has(wreck.process) && !has("label: "));
  CHECK(wreck.recovers_fully());
}

TEST_CASE("a heuristic outcome keeps the label, key and origin when its commit record has gone") {
  const bool is_forced = GENERATE(true, false);
  Wreck wreck(true, {}, checkout);
  const std::string id = listed("committing");
  const Database& postgres = wreck.bank[Engine::postgres];
  if (is_forced) {
    CHECK(run_cli({"resolve", "order 17", "--rollback", "--force"}).status == 3);
  } else {
    postgres.finish_by_hand(postgres.prepared().at(0), false);
  }
  CHECK(eventually([&] { return run_cli({"recover"}).status == 3 && wreck.bank.run_count() == 0; }));
  CHECK_THAT(run_cli({"list"}).output,
             has("heuristic") && has("  checkout  order 17  ") && has(wreck.process));
  CHECK_THAT(run_cli({"forget", "order 17"}).output, has("That is " + short_form(id) + " ('checkout', "));
  CHECK(all_is_finished());
  CHECK_THAT(run_cli({"show", short_form(id)}).output, has("It is finished.") && has("forgot"));
}

TEST_CASE("a command takes a prefix of either id, and the XID as each server prints it") {
  Wreck wreck(true);
  const std::string id = listed("committing");
  const std::string gid = wreck.bank[Engine::postgres]
                              .query("SELECT gid FROM pg_prepared_xacts WHERE database = current_database()")
                              .at(0)
                              .at(0);
  Words names{short_form(id), short_form(id).substr(0, 4), id.substr(0, 8), id.substr(0, 40), gid};
  // The server lists the branches of all its databases.
  const xa::Xid xid = wreck.bank[Engine::mysql].prepared().at(0);
  const std::string in_hex = boost::algorithm::hex(std::string(xid.gtrid()));
  for (const auto& row :
       wreck.bank[Engine::mysql].query(is_mariadb() ? "XA RECOVER FORMAT='SQL'" : "XA RECOVER CONVERT XID")) {
    if (base::mentions(row.back(), boost::algorithm::hex_lower(std::string(xid.gtrid()))))
      names.push_back(row.back());
  }
  for (const auto& row : wreck.bank[Engine::mysql].query("XA RECOVER")) {
    std::string raw = row.back();
    if (!raw.starts_with(xid.gtrid())) continue;
    std::erase(raw, '\0');  // as a shell does
    names.push_back(raw);
  }
  REQUIRE(names.size() == 7);
  for (const std::string& name : names) CHECK_THAT(run_cli({"show", name, "--json"}).output, names_id(id));

  CHECK_THAT(run_cli({"show", id.substr(0, 3)}).errors, has("at least its first four characters"));
  CHECK_THAT(run_cli({"show", std::string(in_hex).replace(8, 32, 32, '0')}).errors,
             has("not one of the manager"));
  CHECK(run_cli({"resolve", "no such key", "--commit"}).status == 2);
  CHECK(run_cli({"resolve", gid, "--commit"}).status == 0);
  CHECK(wreck.bank.balances() == wreck.bank.everywhere(105));
}

TEST_CASE("a name that could mean two transactions is refused with both") {
  const Bank bank({Engine::sqlite});
  std::vector<tm::TransactionId> ids;
  {
    const auto log = tm::open_log(current_settings());
    log->begin_incarnation();
    const std::uint64_t now = tm::first_sequence_at(base::system_clock().moment());
    for (const std::uint64_t number : {now, now + 1}) {
      ids.push_back({log->incarnation(), number});
      log->force(log->incarnation(), {number, {{"gone", ""}}, {}, {}, "checkout", "order 17"});
    }
  }
  for (const Words& command : {Words{"resolve", "order 17", "--commit", "--force"},
                               Words{"show", tm::to_text(ids[0]).substr(0, 40)}}) {
    const Ran refused = run_cli(command);
    CHECK(refused.status == 2);
    CHECK_THAT(refused.errors, has(tm::to_short_text(ids[0])) && has(tm::to_short_text(ids[1])));
  }
  CHECK(run_cli({"list", "--history"}).output == "Nothing has been done by hand.\n");
  CHECK(run_cli({"resolve", tm::to_short_text(ids[0]).substr(0, 7), "--commit", "--force"}).status == 0);

  // These fit only the other one now, and may have been meant for one that has ended.
  for (const std::string& name : {tm::to_text(ids[0]).substr(0, 8), tm::to_short_text(ids[1]).substr(0, 6)}) {
    const Ran refused = run_cli({"resolve", name, "--commit", "--force"});
    CHECK(refused.status == 2);
    CHECK_THAT(refused.errors, has("first seven characters of the short id"));
  }
}

TEST_CASE("show tells what an in-doubt branch has locked") {
  const Wreck wreck(true);
  CHECK_THAT(run_cli({"show", listed("committing")}).output,
             has("Locks of postgres:\n  holds: ") && has("accounts") && has("Locks of mysql:"));
  CHECK(wreck.recovers_fully());
}

TEST_CASE(
    "a plan is told of by name, key and origin when it is taken over and ended, and can be looked up "
    "afterwards") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  CAPTURE(protocols);
  Bank bank(both_servers, "", protocols);
  {
    Manager manager;
    const PlanRun run = manager.submit(gated_plan().build(), {{"card", "4111\x1b"}}, {.key = "order 17"});
    REQUIRE(eventually([&] { return !run.report().step("gate").error.empty(); }));
  }
  const std::string id = listed("waiting_plan");
  const std::string process = "(process " + std::to_string(getpid()) + ") on ";
  CHECK_THAT(run_cli({"list"}).output, has("  gated  order 17  card='4111 '  ") && has(process));

  Daemon daemon;
  const std::string subject = "plan gated (" + id + ", key 'order 17', from ";
  CHECK(daemon.log_decides("plan_taken_over"));
  CHECK(run_cli({"abort", "order 17"}).status == 0);
  CHECK(daemon.log_decides("plan_ended"));
  CHECK_THAT(daemon.process().errors(),
             has(subject) && has("has rolled back: it was aborted by") && !has("card="));
  REQUIRE(eventually([&] { return has("it ended").match(run_cli({"show", id}).output); }));
  for (const std::string& name : {short_form(id), std::string("order 17")}) {
    const Ran shown = run_cli({"show", name});
    CHECK(shown.status == 0);
    CHECK_THAT(shown.output, has("name: gated\nkey: order 17\n") && has(process) &&
                                 has("parameters: card='4111 '") && has("decision: rolled_back") &&
                                 has("undone"));
  }
  CHECK(run_cli({"retry", "order 17"}).status == 2);
}

TEST_CASE("a finished plan without a key is kept for a day and then removed") {
  using namespace std::chrono_literals;
  const Protocols protocols =
      GENERATE(Protocols{}, Protocols{Engine::postgres}, Protocols{Engine::mysql}, Protocols{Engine::sqlite});
  CAPTURE(protocols);
  const Bank bank({protocols.log_host.value_or(Engine::sqlite)}, "", protocols);
  PlanBuilder plan("pay");
  plan.add(Step("pay")
               .resource(to_string(bank.databases().front().engine()))
               .run(Bank::deposit_sql(5))
               .compensate(Bank::deposit_sql(-5)));
  const std::string id = Manager().run(plan.build(), {{"n", 5}}).id;
  CHECK_THAT(run_cli({"show", short_form(id), "--json"}).output, names_id(id) && has(R"("name":"pay")") &&
                                                                     has(R"("parameters":{"n":5})") &&
                                                                     has(R"("decision":"committed")"));

  const auto log = tm::open_log(current_settings());
  const base::Moment now = base::system_clock().moment();
  const auto count_at = [&](base::Moment when) {
    std::size_t count = 0;
    tm::for_each_summary(log->plans(), when, [&](const auto&, const auto&) { ++count; });
    return count;
  };
  tm::expire_summaries(log->plans(), now + 23h);
  CHECK(count_at(now + 23h) == 1);
  CHECK(count_at(now + 24h + 1s) == 0);
  tm::expire_summaries(log->plans(), now + 25h);
  CHECK(count_at(now) == 0);
}

TEST_CASE("another process can read a run's origin from every kind of log until the run ends") {
  const Protocols protocols =
      GENERATE(Protocols{}, Protocols{Engine::postgres}, Protocols{Engine::mysql}, Protocols{Engine::sqlite});
  CAPTURE(protocols);
  const Bank bank({protocols.log_host.value_or(Engine::sqlite)}, "", protocols);
  const auto observer = tm::open_log(current_settings());
  auto log = tm::open_log(current_settings());
  log->begin_incarnation();
  const tm::Uuid run = log->incarnation();
  CHECK_THAT(observer->origin_of(run),
             has("flextx_operations_tests (process " + std::to_string(getpid()) + ") on "));
  log.reset();
  CHECK(observer->origin_of(run).empty());
}

TEST_CASE("the origin of a run that release 1.0 has retired goes with the next recovery of another") {
  Wreck wreck(false, Protocols{Engine::postgres});
  const Database& host = wreck.bank[Engine::postgres];
  host.query(
      "INSERT INTO flextx_log SELECT left(id, -1) || 'x', body, 0 FROM flextx_log WHERE id LIKE "
      "'%/origin/%'");
  REQUIRE(host.number("SELECT COUNT(*) FROM flextx_log WHERE id LIKE '%/origin/%'") == 2);
  CHECK(wreck.recovers_fully());
}

}  // namespace
}  // namespace flextx::test
