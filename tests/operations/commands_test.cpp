// list, show, resolve, the commands for plans, and exec.
#include <semaphore>

#include "tests/operations/desk.hpp"

namespace flextx::test {
namespace {

// A program has died with both servers prepared, before or after its decision.
struct Wreck : Shop {
  explicit Wreck(bool is_decided, const Protocols& protocols = {}) : Shop(protocols, both_servers) {
    const Proxy postgres(Engine::postgres, Proxy::at("COMMIT PREPARED", Proxy::Action::cut));
    const Proxy mysql(Engine::mysql, Proxy::at("XA COMMIT", Proxy::Action::cut));
    configure("", {{Engine::postgres, bank[Engine::postgres].url_at(postgres.port())},
                   {Engine::mysql, bank[Engine::mysql].url_at(mysql.port())}});
    Process program([&] {
      Manager manager;
      Transaction transaction = deposit(manager);
      fuse.set_hook([&](const HookedResource::Call& call) {
        if (call.name == (is_decided ? "commit" : "prepare") &&
            eventually([&] { return bank.prepared_count() == (protocols.log_host ? 1 : 2); }))
          raise(SIGKILL);
        return XA_OK;
      });
      transaction.commit();
      return 0;
    });
    REQUIRE(program.wait() == killed);
    configure();
  }
};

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
  CHECK_THAT(run_cli({"recover", "--dry-run"}).output, has(id + (is_decided ? "  commit " : "  roll_back ")));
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
  const std::string deed = (commits ? " committed it" : " rolled it back") +
                           std::string(commits != is_decided ? ", by force\n" : "\n");
  CHECK_THAT(run_cli({"list", "--history"}).output, has(id) && has(deed));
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

TEST_CASE("recovery keeps to a forced verdict on a database that was down when it was given") {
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
  CHECK_THAT(run_cli({"recover", "--dry-run"}).output, has(listed("unknown_log") + "  roll_back "));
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

TEST_CASE("an operator's order reaches a plan whether or not a program runs it") {
  const auto [order, balance] =
      GENERATE(table<Words, int>({{{"retry"}, 105}, {{"abort"}, 100}, {{"role", "gate", "non-vital"}, 105}}));
  const bool has_owner = GENERATE(true, false);
  const Protocols protocols = has_owner == (balance == 105) ? Protocols{Engine::postgres} : Protocols{};
  CAPTURE(order, has_owner);
  Bank bank(both_servers, "", protocols);
  std::optional<Manager> manager(std::in_place);
  run_to_the_gate(*manager, gated_plan(Bank::deposit_sql(-5), order.front() == "role" ? 2 : 1).build());
  if (!has_owner) manager.reset();
  const std::string id = listed(has_owner ? "running_plan" : "waiting_plan");
  CHECK_THAT(run_cli({"show", id}).output, has("attempt 1 failed: ") && has("gate is to be tried again"));
  if (order.front() == "retry") bank[Engine::postgres].query("CREATE TABLE gate (n INT)");

  Words command = order;
  command.insert(command.begin() + 1, id);
  CHECK(run_cli(command).status == 0);
  // A step that is not vital is still given its retries.
  if (order.front() == "role") eventually([&] { return run_cli({"retry", id}).status == 2; });
  CHECK(all_is_finished());
  CHECK(bank.balances().at(1) == balance);
  CHECK_THAT(run_cli({"list", "--history"}).output, has(id));
}

TEST_CASE("an abort does not let a plan without a program run its last step") {
  Bank bank(both_servers);
  PlanBuilder saga("saga");
  saga.add(Step("pay").resource("mysql").run(Bank::deposit_sql(5)).compensate(Bank::deposit_sql(-5)));
  saga.add(Step("last")
               .resource("postgres")
               .after_success("pay")
               .run(Bank::deposit_sql(5))
               .compensate(Bank::deposit_sql(-5)));
  Process program([&] {
    const Client obstacle = bank[Engine::postgres].connect();
    obstacle.query("BEGIN; " + Bank::deposit_sql(0));
    return Manager().run(saga.build()).committed() ? 0 : 1;
  });
  REQUIRE(eventually(
      [&] { return bank[Engine::postgres].number("SELECT COUNT(*) FROM pg_locks WHERE NOT granted") > 0; }));
  program.kill();
  CHECK(run_cli({"abort", listed("waiting_plan")}).status == 0);
  CHECK(all_is_finished());
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a compensation that can never succeed is replaced and a late order is refused") {
  Bank bank(both_servers, "[timeouts]\ndelivery = '100ms'\n");
  Manager manager;
  run_to_the_gate(manager, gated_plan("UPDATE acounts SET balance = balance - 5", 0).build());
  const std::string id = listed("stuck_plan");
  const Ran late = run_cli({"abort", id});
  CHECK(late.status == 1);
  CHECK_THAT(late.errors, has("the plan has been decided"));
  CHECK_THAT(run_cli({"retry", id, "--step", "pya", "--compensate", "SELECT 1"}).errors, has("'pay'"));
  CHECK(run_cli({"resolve", id, "--rollback"}).status == 2);
  CHECK(run_cli({"retry", id, "--step", "pay", "--compensate", Bank::deposit_sql(-5)}).status == 0);
  CHECK(all_is_finished());
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("exec commits statements from arguments and files as one") {
  Bank bank;
  const std::string pay = "UPDATE accounts SET balance = balance + :n WHERE id = 1";
  const auto file = bank.scratch().write("pay.sql", "\xEF\xBB\xBF-- it's; a comment\r\n" + pay +
                                                        ";\r\nSELECT ';', NULL, 2.5e0;\r\n-- the end\r\n");
  const Ran ran = run_cli({"exec", "postgres=" + pay, "mysql=@" + file.string(),
                           "sqlite=" + pay + "; SELECT :t", "--set", "n=7", "--text", "t=');--"});
  CHECK(ran.status == 0);
  CHECK(ran.output == ";\t\t2.5\n');--\n");
  CHECK(bank.balances() == bank.everywhere(107));
  CHECK(run_cli({"exec", "mysql=/*!40101 SET @a = 1 */; /*M! SET @b = 2 */; SELECT @a, @b"}).output ==
        "1\t2\n");
  CHECK_THAT(run_cli({"exec", "--json",
                      "sqlite=CREATE TRIGGER t AFTER DELETE ON accounts BEGIN SELECT 1; END; SELECT 1 AS a"})
                 .output,
             has(R"("outcome":"committed")") && has(R"("columns":["a"],"rows":[[1]])"));
}

TEST_CASE("exec leaves nothing behind when a statement or its input is bad") {
  const auto [last, status, complaint] = GENERATE(table<std::string, int, std::string>(
      {{"mysql=SELECT 1; INSERT INTO accounts VALUES (1, 0)", 1, "(statement 2)"},
       {"mysql=CREATE TABLE t (i INT)", 1, "run DDL"},
       {"mysql=SELECT :missing", 2, "no such parameter"},
       {"postgres=COMMIT", 2, "rolled back: postgres: "},
       {"mysqk=SELECT 1", 2, "did you mean 'mysql'"},
       {"mysql=@/nonexistent.sql", 2, "cannot read the SQL file"},
       {"mysql= -- nothing", 2, "there is no statement"},
       {"SELECT 1", 2, "RESOURCE=SQL"}}));
  CAPTURE(last);
  Bank bank(both_servers);
  const Ran ran = run_cli({"exec", "postgres=" + Bank::deposit_sql(1) + " RETURNING balance", last});
  CHECK(ran.status == status);
  CHECK(ran.output.empty());
  CHECK_THAT(ran.errors, has(complaint));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("each command has its own help and the man page has every command and option") {
  const std::string manual = read_file(FLEXTX_SOURCE_DIR "/packaging/flextx.1");
  std::istringstream lines(run_cli({"--help"}).output);
  std::size_t commands = 0;
  for (std::string line; std::getline(lines, line) && line != "Options:";) {
    if (!line.starts_with("  ")) continue;
    const std::string name = line.substr(2, line.find(' ', 2) - 2);
    ++commands;
    CHECK_THAT(manual, has(".SS " + name));
    std::istringstream words(run_cli({name, "--help"}).output);
    for (std::string word; words >> word;) {
      if (word.starts_with("--")) CHECK_THAT(manual, has("\\-\\-" + word.substr(2, word.find('-', 2) - 2)));
    }
  }
  CHECK(commands == 14);
  CHECK(run_cli({"--version"}).output.starts_with("flextx 1."));
}

}  // namespace
}  // namespace flextx::test
