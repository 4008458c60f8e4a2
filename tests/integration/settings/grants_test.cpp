// Everything that flextx does, for a user who has only what `flextx init --print --user` grants.
#include <fstream>
#include <future>
#include <iostream>
#include <latch>
#include <regex>

#include "tests/integration/scripts/clients.hpp"
#include "tests/integration/settings/exercise.hpp"

namespace flextx::test {
namespace {

// The features run in a process of their own, which cannot use Catch2.
void expect(bool holds, const std::string& otherwise) {
  if (!holds) throw std::runtime_error(otherwise);
}

std::string account_of(const User& user, Engine engine) {
  return user.name() + (engine == Engine::mysql ? "@'%'" : "");
}

// The part of what init prints that is for one resource.
std::string printed_for(Engine engine, const std::string& user) {
  const Ran printed = run_cli({"init", "--print", "--user", user});
  REQUIRE(printed.status == 0);
  const std::size_t start = printed.output.find("-- " + to_string(engine) + ":");
  return printed.output.substr(start, printed.output.find("-- mysql:", start + 1) - start);
}

struct GrantedShop : Shop {
  explicit GrantedShop(const Protocols& protocols) : Shop(protocols, both_servers) {
    bank[Engine::postgres].query(
        "REVOKE ALL ON ALL TABLES IN SCHEMA public FROM " + user(Engine::postgres).name() +
        "; REVOKE CREATE ON SCHEMA public FROM PUBLIC; REVOKE TEMPORARY ON DATABASE " +
        bank[Engine::postgres].name() + " FROM PUBLIC");
    bank[Engine::mysql].query("REVOKE ALL PRIVILEGES, GRANT OPTION FROM " + user(Engine::mysql).name());
    for (const Engine engine : both_servers) {
      const Ran ran = through_client(bank[engine], printed_for(engine, user(engine).name()));
      CAPTURE(ran.errors);
      REQUIRE(ran.status == 0);
      bank[engine].query("GRANT SELECT, UPDATE ON accounts TO " + account_of(user(engine), engine));
    }
    // Only the search for deadlocks ends one in this time.
    configure("lock = '10m'\nserver = '11m'\n",
              {{Engine::postgres, user(Engine::postgres).url()}, {Engine::mysql, user(Engine::mysql).url()}});
  }

  const User& user(Engine engine) const { return engine == Engine::postgres ? postgres_user : mysql_user; }
  bool is_logical() const { return !bank.protocols().logical.empty(); }
  void expect_balance(int account, std::int64_t balance) const {
    expect(bank.balances(account) == bank.everywhere(balance), "a balance is wrong");
  }

  User postgres_user{bank[Engine::postgres]};
  User mysql_user{bank[Engine::mysql]};
};

void deposit_in_both(Transaction& transaction, int account) {
  for (const Engine engine : both_servers)
    transaction.execute(to_string(engine), Bank::deposit_sql(5, account));
}

void use_transactions_and_batches(GrantedShop& shop) {
  Manager manager;
  manager.transact([](Transaction& transaction) { deposit_in_both(transaction, 2); });
  Batch batch;
  for (const Engine engine : both_servers) batch.add(to_string(engine), Bank::deposit_sql(5, 2));
  manager.commit(batch);
  manager.commit(batch, {.combine = true});
  shop.expect_balance(2, 115);
  expect(run_cli({"exec", "--dry-run", "postgres=SELECT 1", "mysql=SELECT 1"}).status == 0, "no dry run");
}

void use_isolation(GrantedShop& shop) {
  if (shop.is_logical()) return;  // which rules serializable out
  Manager manager;
  Transaction serializable = manager.begin({.isolation = Isolation::serializable});
  deposit_in_both(serializable, 3);
  serializable.commit();
  Transaction snapshot = manager.begin({.isolation = Isolation::snapshot});
  for (const Engine engine : both_servers) {
    const Result seen = snapshot.execute(to_string(engine), "SELECT balance FROM accounts WHERE id = 3");
    expect(seen.rows.at(0).at(0) == Value(105), "the snapshot is wrong");
  }
  snapshot.commit();
}

void use_keys(GrantedShop& shop) {
  if (shop.is_logical()) return;  // which leaves no resource for them
  const Database& holder = shop.bank[shop.bank.protocols().log_host.value_or(Engine::postgres)];
  holder.query("INSERT INTO flextx_keys (id, writer, is_committed, expires) VALUES ('old', 'w', 1, 1)");
  Manager manager;
  expect(!manager.has_committed("order"), "an unused key has committed");
  Transaction transaction = manager.begin({.key = "order"});
  deposit_in_both(transaction, 4);
  transaction.commit();
  expect(manager.has_committed("order"), "a used key has not committed");
  expect(eventually([&] { return holder.query("SELECT id FROM flextx_keys WHERE id = 'old'").empty(); }),
         "an expired key stays");
}

// Each step's result is written to its marker, and the compensation needs it.
void use_plans(GrantedShop& shop) {
  Manager manager;
  for (const std::string last : {"SELECT 1", "SELECT 1 FROM absent"}) {
    PlanBuilder plan("payment");
    for (const Engine engine : both_servers) {
      plan.add(Step(to_string(engine))
                   .resource(to_string(engine))
                   .run(Bank::deposit_sql(5, 5))
                   .run("SELECT 5 AS amount")
                   .compensate("UPDATE accounts SET balance = balance - :" + to_string(engine) +
                               ".amount WHERE id = 5"));
    }
    plan.add(Step("last").resource("postgres").after_success("postgres").after_success("mysql").run(last));
    const PlanReport report = manager.run(plan.build());
    expect(report.committed() == (last == "SELECT 1"), report.reason);
    shop.expect_balance(5, 105);
  }
}

void use_deadlock_search(GrantedShop& /*shop*/) {
  Manager manager;
  std::latch met(2);
  const auto cross = [&](const char* first, const char* second) -> std::string {
    try {
      Transaction transaction = manager.begin();
      transaction.execute(first, Bank::deposit_sql(1, 6));
      met.arrive_and_wait();
      transaction.execute(second, Bank::deposit_sql(1, 6));
      return "";
    } catch (const StatementError& error) {
      return error.what();
    }
  };
  auto other = std::async(std::launch::async, cross, "postgres", "mysql");
  const std::string own = cross("mysql", "postgres");
  expect((own + other.get()).find("deadlock: ") != std::string::npos, "no deadlock was found");
}

void use_recovery(GrantedShop& shop) {
  Process program([&] {
    Manager manager;
    Transaction transaction = shop.deposit(manager);
    shop.fuse.set_hook(HookedResource::die_at("commit"));
    transaction.commit();
    return 0;
  });
  expect(program.wait() == killed, "the program was not killed");
  expect(shop.recovers_fully(), "recovery has not finished");
  shop.expect_balance(1, 105);
  for (const Database& database : shop.bank.databases())
    expect(database.query("SELECT id FROM flextx_steps").empty(), "a marker stays");
}

// The servers have been asked to prepare by the time the fuse is.
void use_list_and_show(GrantedShop& shop) {
  if (shop.is_logical()) return;  // which leaves nothing prepared
  Process program([&] {
    Manager manager;
    Transaction transaction = shop.deposit(manager, 7);
    shop.fuse.set_hook([&](const HookedResource::Call& call) {
      if (call.name != "prepare") return XA_OK;
      eventually([&] { return shop.bank.prepared_count() == (shop.bank.protocols().log_host ? 1U : 2U); });
      return raise(SIGKILL);
    });
    transaction.commit();
    return 0;
  });
  expect(program.wait() == killed, "the program was not killed");
  std::string listed;
  std::smatch id;
  const std::regex aborting(R"re("id":"([^"]+)"[^}]*"aborting")re");
  expect(eventually(
             [&] { return std::regex_search(listed = run_cli({"list", "--json"}).output, id, aborting); }),
         "nothing is listed");
  const std::string shown = run_cli({"show", id[1]}).output;
  expect(shown.find("Locks of") != std::string::npos &&
             !std::regex_search(shown, std::regex("denied|needs PROCESS")),
         shown);
  expect(shop.recovers_fully(), "recovery has not finished");
  shop.expect_balance(7, 100);
}

void use_several_hosts(GrantedShop& shop) {
  const Proxy other_host(Engine::mysql, [](std::string&) { return Proxy::Action::cut; });
  std::string url = shop.user(Engine::mysql).url();
  url.insert(url.find('@') + 1, "127.0.0.1:" + std::to_string(other_host.port()) + ",");
  shop.configure("", {{Engine::mysql, url}});
  Manager manager;
  manager.transact([](Transaction& transaction) { deposit_in_both(transaction, 8); });
}

void use_doctor(GrantedShop& /*shop*/) {
  const Ran doctor = run_cli({"doctor"});
  expect(
      doctor.status == 0 && !std::regex_search(doctor.output, std::regex("grant|lacks", std::regex::icase)),
      doctor.output);
}

// The name and the complaint of the first feature that fails, or nothing.
std::string first_failure(GrantedShop& shop, std::chrono::seconds patience) {
  const std::vector<std::pair<std::string, void (*)(GrantedShop&)>> features{
      {"transactions", use_transactions_and_batches},
      {"isolation", use_isolation},
      {"keys", use_keys},
      {"plans", use_plans},
      {"deadlocks", use_deadlock_search},
      {"list and show", use_list_and_show},
      {"recovery", use_recovery},
      {"doctor", use_doctor},
      {"several hosts", use_several_hosts}};
  for (const auto& [name, feature] : features) {
    Process process([&, use = feature] {
      alarm(static_cast<unsigned>(patience.count()));
      try {
        use(shop);
      } catch (const std::exception& error) {
        std::ofstream(shop.bank.scratch() / "complaint") << error.what();
        return 1;
      }
      return 0;
    });
    const int status = process.wait();
    if (status != 0)
      return name + ": " + (status == 1 ? read_file(shop.bank.scratch() / "complaint") : "it does not end");
  }
  return "";
}

TEST_CASE("everything works with exactly the grants that init prints") {
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres}, Protocols{Engine::mysql},
                                       Protocols{std::nullopt, both_servers});
  CAPTURE(protocols);
  GrantedShop shop(protocols);
  CHECK_THAT(first_failure(shop, 3min), Catch::Matchers::Equals(""));
}

// Such as "DELETE ON flextx_log", as the server has them for the user of a log's host.
std::vector<std::string> privileges_on(Engine engine) {
  GrantedShop shop({engine});
  const std::string name = shop.user(engine).name();
  const std::string of_user =
      " WHERE grantee = '" + (engine == Engine::mysql ? "''" + name + "''@''%''" : name) + "'";
  std::string sql =
      "SELECT CONCAT(privilege_type, ' ON ', CASE WHEN table_name LIKE 'flextx%' THEN '' ELSE "
      "CONCAT(table_schema, '.') END, table_name) FROM information_schema.table_privileges" +
      of_user + " AND table_name <> 'accounts'";
  if (engine == Engine::mysql)
    sql +=
        " UNION SELECT CONCAT(privilege_type, ' ON *.*') FROM information_schema.user_privileges" + of_user;
  std::vector<std::string> privileges;
  for (const auto& row : shop.bank[engine].query(sql + " ORDER BY 1")) privileges.push_back(row.at(0));
  return privileges;
}

TEST_CASE("something fails without any one of the privileges that init prints", "[.]") {
  constexpr std::chrono::seconds patience(20);
  const Engine engine = GENERATE(from_range(both_servers));
  SECTION("but not with all of them") {
    GrantedShop shop({engine});
    CHECK(first_failure(shop, patience).empty());
  }
  for (const std::string& privilege : privileges_on(engine)) {
    DYNAMIC_SECTION(to_string(engine) << " without " << privilege) {
      // A log's host does not prepare, which some of the others are for.
      const bool needs_host = std::regex_search(privilege, std::regex("flextx_(keys|log|runs)"));
      GrantedShop shop(needs_host ? Protocols{engine} : Protocols{});
      shop.bank[engine].query("REVOKE " + privilege + " FROM " + account_of(shop.user(engine), engine));
      const std::string failure = first_failure(shop, patience);
      std::cout << to_string(engine) << " without " << privilege << ": "
                << failure.substr(0, failure.find('\n')) << '\n'
                << std::flush;
      CHECK(!failure.empty());
      // A branch that is left would keep its user from being dropped.
      shop.configure();
      eventually(
          [&] { return shop.bank.prepared_count() == 0 || run_cli({"recover", "--wait", "1"}).status == 0; });
    }
  }
}

TEST_CASE("a user's name stays text in the grants that init prints") {
  const Engine engine = GENERATE(from_range(both_servers));
  const bool is_mysql = engine == Engine::mysql;
  Bank bank({engine});
  const std::string start = unique_name().substr(0, 20);
  const std::string name = start + "'\"`*/;@ é";
  const std::string account =
      is_mysql ? "`" + start + "'\"``*/;@ é`@`10.%`" : "\"" + start + "'\"\"`*/;@ é\"";
  bank[engine].query("CREATE USER " + account);
  const Ran ran = through_client(bank[engine], printed_for(engine, is_mysql ? name + "@10.%" : name));
  CAPTURE(ran.errors);
  CHECK(ran.status == 0);
  CHECK(bank[engine].connect().succeeds("REVOKE DELETE ON flextx_steps FROM " + account));
  if (!is_mysql) bank[engine].query("DROP OWNED BY " + account);
  bank[engine].query("DROP USER " + account);
}

TEST_CASE("init refuses a name that would grant to others than the user meant") {
  const Bank bank(both_servers);
  for (const char* const name : {"", "public", "@localhost", "app@", "a\nb", "a\\", "a\xFF"}) {
    CAPTURE(name);
    const Ran ran = run_cli({"init", "--print", "--user", name});
    CHECK(ran.status == 2);
    CHECK(ran.output.empty());
  }
  CHECK_THAT(run_cli({"init", "--user", "app"}).errors, has("--user needs --print"));
}

}  // namespace
}  // namespace flextx::test
