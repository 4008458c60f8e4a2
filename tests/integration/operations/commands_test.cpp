// list, show, recover, resolve and forget.
#include <fstream>
#include <future>
#include <semaphore>

#include "tests/integration/operations/failing_files.hpp"
#include "tests/integration/operations/wreck.hpp"
#include "tm/engine/engine.hpp"
#include "tm/log/operator_actions.hpp"
#include "tm/protocol/identity.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

TEST_CASE("list and show and a dry run tell what is in doubt and change nothing") {
  const bool is_decided = GENERATE(true, false);
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  CAPTURE(is_decided, protocols);
  Wreck wreck(is_decided, protocols);
  const std::size_t prepared = wreck.bank.prepared_count();
  const std::string id = listed(is_decided ? "committing" : "aborting");
  const Ran list = run_cli({"list", "--json"});
  CHECK(list.status == 3);
  CHECK_THAT(list.output, has(R"({"items":[{"id":")" + id) && has(R"("age_seconds":)"));
  CHECK_THAT(run_cli({"show", id}).output,
             has(is_decided ? "decision: committed" : "decision: rolled_back") && has("  prepared\n") &&
                 has("it began"));
  CHECK_THAT(run_cli({"recover", "--dry-run"}).output,
             has(short_form(id) + (is_decided ? "  commit " : "  roll_back ")));
  CHECK(wreck.bank.prepared_count() == prepared);
  CHECK(wreck.recovers_fully());
  CHECK(run_cli({"list"}).status == 0);
  CHECK(run_cli({"show", id}).status == 2);
}

TEST_CASE("a resolution against the log takes force and each one is recorded") {
  const bool is_decided = GENERATE(true, false);
  const bool commits = GENERATE(true, false);
  CAPTURE(is_decided, commits);
  Wreck wreck(is_decided);
  const std::string id = listed(is_decided ? "committing" : "aborting");
  Words command{"resolve", id, commits ? "--commit" : "--rollback"};
  if (commits != is_decided) {
    const Ran refused = run_cli(command);
    CHECK(refused.status == 1);
    CHECK_THAT(refused.errors, has("add --force"));
    CHECK(wreck.bank.prepared_count() == 2);
    command.emplace_back("--force");
  }
  CHECK(run_cli(command).status == (commits == is_decided ? 0 : 3));
  if (commits != is_decided) CHECK(run_cli({"forget", listed("heuristic")}).status == 0);
  CHECK(wreck.bank.balances() == wreck.bank.everywhere(commits ? 105 : 100));
  std::string deed = commits ? " committed it" : " rolled it back";
  if (commits && !is_decided) deed += ", by force";
  if (!commits && is_decided) deed = " asked to roll it back, by force; but hooked was committed";
  deed += '\n';
  CHECK_THAT(run_cli({"list", "--history"}).output, has(short_form(id)) && has(deed));
  CHECK_THAT(run_cli({"show", id}).output, has("It is finished.") && has(deed));
  CHECK(wreck.recovers_fully());
}

TEST_CASE("the branches of a lost log are listed and resolved by hand") {
  Wreck wreck(true);
  std::filesystem::remove_all(wreck.bank.log_directory());
  CHECK_THAT(run_cli({"list"}).errors, has("there is no log in "));
  REQUIRE(run_cli({"init"}).status == 0);
  const std::string id = listed("unknown_log");
  CHECK_THAT(run_cli({"resolve", id, "--commit"}).errors, has("cannot tell whether its process is alive"));
  CHECK(run_cli({"resolve", id, "--commit", "--force"}).status == 0);
  CHECK(wreck.bank.balances() == wreck.bank.everywhere(105));
}

TEST_CASE("recovery keeps to a forced decision on a database that was down when it was given") {
  const bool is_decided = GENERATE(true, false);
  Wreck wreck(is_decided);
  const std::string id = listed(is_decided ? "committing" : "aborting");
  const Port nobody;
  wreck.configure("", {{Engine::mysql, wreck.bank[Engine::mysql].url_at(nobody.number())}});
  CHECK(run_cli({"resolve", id, is_decided ? "--rollback" : "--commit", "--force"}).status == 3);
  wreck.configure();
  CHECK(run_cli({"forget", id}).status == 0);
  CHECK(wreck.recovers_fully());
  CHECK(wreck.bank.balances() == wreck.bank.everywhere(is_decided ? 100 : 105));
}

TEST_CASE("force does not claim to roll back what has committed everywhere") {
  Wreck wreck(true);
  for (const Database& database : wreck.bank.databases())
    CHECK(eventually([&] {
      try {
        database.finish_by_hand(database.prepared().at(0), true);
        return true;
      } catch (const std::runtime_error&) {
        return false;  // the dead program's connection still holds it
      }
    }));
  CHECK_THAT(run_cli({"resolve", listed("committing"), "--rollback", "--force"}).errors, has("too late"));
}

TEST_CASE("a dry run on a copied log says that it would roll back") {
  Wreck wreck(false);
  const std::filesystem::path aside = wreck.bank.scratch() / "original";
  std::filesystem::rename(wreck.bank.log_directory(), aside);
  std::filesystem::copy(aside, wreck.bank.log_directory(), std::filesystem::copy_options::recursive);
  CHECK_THAT(run_cli({"recover", "--dry-run"}).output,
             has(short_form(listed("unknown_log")) + "  roll_back "));
  CHECK(wreck.recovers_fully());
}

TEST_CASE("only force drops a logged commit whose resource is gone for good") {
  Wreck wreck(true);
  wreck.bank.switch_to({});
  const std::string id = listed("unknown_resource");
  CHECK(run_cli({"resolve", id, "--commit"}).status == 3);
  CHECK(run_cli({"resolve", id, "--commit", "--force"}).status == 0);
  CHECK(wreck.bank.balances() == wreck.bank.everywhere(105));
  CHECK(all_is_finished());
}

TEST_CASE("a forced commit is listed as such and cannot be reversed") {
  Wreck wreck(true);
  const std::string id = listed("committing");
  wreck.bank.configure(HookedResource::config() +
                       Bank::resource("postgres", wreck.bank[Engine::postgres].url()));
  REQUIRE(run_cli({"resolve", id, "--commit", "--force"}).status == 0);
  wreck.configure();
  CHECK_THAT(run_cli({"show", id}).output, has("an operator has forced its commit"));
  CHECK_THAT(run_cli({"recover", "--dry-run"}).output, has(short_form(id) + "  commit "));
  CHECK_THAT(run_cli({"resolve", id, "--rollback"}).errors, has("that is final"));
  CHECK_THAT(run_cli({"resolve", id, "--rollback", "--force"}).errors, has("that is final"));
  CHECK(eventually([&] { return run_cli({"recover"}).status == 0 && wreck.bank.prepared_count() == 0; }));
  CHECK(wreck.bank.balances() == wreck.bank.everywhere(105));
}

TEST_CASE("of two opposite decisions that are forced at once exactly one stands") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres}, Protocols{Engine::mysql});
  CAPTURE(protocols);
  const Shop shop(protocols, both_servers);
  tm::Engine engine(api::load_config(shop.bank.config()), base::no_diagnostics);
  tm::DecisionLog& log = engine.coordinator().log;
  for (std::uint64_t number = 1; number <= 20; ++number) {
    const tm::TransactionId id{tm::random_uuid(), number};
    const auto force = [&](tm::OperatorAction::Kind kind) {
      tm::OperatorAction action;
      action.subject = id;
      action.kind = kind;
      action.when = base::Moment(base::Duration(1 + static_cast<int>(kind)));
      action.is_forced = true;
      return tm::put_decision(log, action);
    };
    auto committing = std::async(std::launch::async, force, tm::OperatorAction::Kind::commit);
    const bool rolls_back = force(tm::OperatorAction::Kind::roll_back);
    CHECK(committing.get() != rolls_back);
    CHECK((tm::History(log).operator_decision_on(id).value().decision() ==
           (rolls_back ? tm::Decision::abort : tm::Decision::commit)));
  }
}

TEST_CASE("a resolution that finds a split says so") {
  Wreck wreck(true);
  const Database& postgres = wreck.bank[Engine::postgres];
  postgres.finish_by_hand(postgres.prepared().at(0), false);
  CHECK(run_cli({"resolve", listed("committing"), "--commit"}).status == 3);
  CHECK_THAT(run_cli({"list"}).output, has("heuristic"));
}

TEST_CASE("a commit that comes to light after a forced rollback is a heuristic outcome") {
  Wreck wreck(true);
  std::filesystem::path run;
  for (const auto& file : std::filesystem::directory_iterator(wreck.bank.log_directory())) {
    if (file.path().extension() == ".log") run = file.path();
  }
  const std::string sound = read_file(run);
  std::ofstream(run) << "damaged";
  const std::string id = listed("unknown_log");
  CHECK(run_cli({"resolve", id, "--rollback"}).status == 1);
  run_cli({"resolve", id, "--rollback", "--force"});
  std::ofstream(run) << sound;
  CHECK(run_cli({"recover"}).status == 3);
  CHECK(listed("heuristic") == id);
}

TEST_CASE("a damaged record of an act holds up no other run's recovery") {
  Wreck wreck(true);
  const std::string name = api::load_config(wreck.bank.config()).name;
  std::ofstream(wreck.bank.log_directory() / (name + "." + tm::to_text(tm::random_uuid()) + ".1.1.act"))
      << "?";
  CHECK(wreck.recovers_fully());
  CHECK(wreck.bank.balances() == wreck.bank.everywhere(105));
}

TEST_CASE("a live program's transaction is not resolved even by force") {
  Shop shop({}, both_servers);
  Ran ran{};
  shop.fuse.set_hook([&](const HookedResource::Call& call) {
    if (call.name == "prepare") ran = run_cli({"resolve", listed("running"), "--rollback", "--force"});
    return XA_OK;
  });
  Manager manager;
  shop.deposit(manager).commit();
  CHECK(ran.status == 1);
  CHECK_THAT(ran.errors, has("its process is alive"));
}

TEST_CASE("a heuristic outcome is listed until it is forgotten") {
  Wreck wreck(true);
  const Database& postgres = wreck.bank[Engine::postgres];
  postgres.finish_by_hand(postgres.prepared().at(0), false);
  CHECK(run_cli({"recover"}).status == 3);
  const std::string id = listed("heuristic");
  CHECK(run_cli({"resolve", id, "--commit"}).status == 2);
  CHECK(run_cli({"forget", id}).status == 0);
  CHECK(all_is_finished());
  CHECK_THAT(run_cli({"list", "--history", "--json"}).output, has("forgot its heuristic outcome"));
}

TEST_CASE("the commands and the gauge agree that a commit which only lacks proof needs no attention") {
  Wreck wreck(true);
  const User without_process(wreck.bank[Engine::mysql]);
  if (!is_mariadb())
    wreck.bank[Engine::mysql].query("GRANT XA_RECOVER_ADMIN ON *.* TO " + without_process.name());
  wreck.configure("", {{Engine::mysql, without_process.url()}});
  const std::string id = listed("committing");
  REQUIRE(eventually([&] { return run_cli({"recover"}).status == 0 && wreck.bank.prepared_count() == 0; }));
  CHECK(run_cli({"list"}).status == 0);
  CHECK(run_cli({"recover", "--dry-run"}).status == 0);
  Daemon daemon;
  REQUIRE(daemon.log_decides("started"));
  CHECK(daemon.comes_to_show(
      "/metrics", "flextx_in_doubt{manager=\"" + api::load_config(wreck.bank.config()).name + "\"} 0\n"));
  // A kill would leave another run to be fenced.
  kill(daemon.process().id(), SIGTERM);
  REQUIRE(daemon.process().wait() == 0);
  if (!is_mariadb()) return;  // whose commits need no proof

  CHECK(listed("unproven") == id);
  CHECK_THAT(run_cli({"show", id}).output, has("mysql     unproven") && has("postgres  committed"));
  FailingFiles files;
  tm::Engine start(api::load_config(wreck.bank.config()), base::no_diagnostics, files);
  CHECK(start.recover().has(tm::RecoveryReport::Kind::unconfirmed));
  CHECK(files.syncs() == 0);
  CHECK(run_cli({"resolve", id, "--commit", "--force"}).status == 0);
  CHECK(all_is_finished());
}

TEST_CASE("recover does not call all well while list shows a live program that cannot finish its commit") {
  Shop shop({}, both_servers);
  std::atomic<bool> is_down = true;
  const Proxy mysql(Engine::mysql, [&](const std::string& request) {
    return is_down && has("XA COMMIT").match(request) ? Proxy::Action::cut : Proxy::Action::pass;
  });
  shop.configure("delivery = '10ms'\n", {{Engine::mysql, shop.bank[Engine::mysql].url_at(mysql.port())}});
  Manager manager;
  shop.deposit(manager).commit();
  const std::string id = listed("committing");
  const Ran recovery = run_cli({"recover"});
  CHECK(recovery.status == 3);
  CHECK_THAT(recovery.output, has(id + " (from ") && has(" is a live process's to finish"));
  is_down = false;
  CHECK(all_is_finished());
  CHECK(run_cli({"recover"}).status == 0);
}

TEST_CASE("recover shows its progress through a long backlog") {
  Bank bank({Engine::postgres}, HookedResource::config());
  Process program([&] {
    std::binary_semaphore has_voted(0);
    const HookedResource fuse([&](const HookedResource::Call& call) {
      if (call.name != "prepare") return XA_OK;
      has_voted.release();
      for (;;) pause();
    });
    Manager manager;
    std::vector<std::jthread> threads;
    threads.reserve(100);
    for (int i = 0; i < 100; ++i) {
      threads.emplace_back([&, i] {
        Transaction transaction = manager.begin();
        transaction.execute("postgres", "INSERT INTO transfers VALUES (:i)", {{"i", i}});
        transaction.enlist("hooked");
        transaction.commit();
      });
      has_voted.acquire();
    }
    return 0;
  });
  REQUIRE(eventually([&] { return bank.prepared_count() == 100; }));
  program.kill();
  CHECK_THAT(run_cli({"recover"}).errors, has("100 of 100 branches"));
}

}  // namespace
}  // namespace flextx::test
