// Passages of the manual, followed as a reader would follow them.
#include "tests/integration/docs/reader.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

// The databases `orders` and `stock`, each with a user who stands for `app`.
struct ShopServers {
  ShopServers() { orders.query("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO " + orders_user.name()); }

  // A configuration that leads to these databases, and to no other server.
  Sample redirect(Sample sample) const {
    INFO(sample.place());
    const std::map<std::string, std::string> urls{
        {"postgresql://app:${PGPASSWORD}@127.0.0.1/orders",
         orders.url_as(orders_user.name(), "${PGPASSWORD}")},
        {"mysql://app:${MYSQL_PWD}@127.0.0.1/stock", stock.url_as(stock_user.name(), "${MYSQL_PWD}")}};
    for (const std::string& url : matches(sample.text, R"((\w+://[^"]*))")) {
      INFO(url);
      REQUIRE(urls.contains(url));
      sample.text.replace(sample.text.find(url), url.size(), urls.at(url));
    }
    return sample;
  }

  // For the pages that take the tables for granted.
  void create_tables() const {
    orders.query("CREATE TABLE orders (id INT PRIMARY KEY)");
    stock.query("CREATE TABLE stock (count INT)");
    stock.query("INSERT INTO stock VALUES (100)");
  }

  // For those that take the configuration for granted too.
  void set_up(const Shell& shell) const {
    create_tables();
    shell.write("flextx.toml", "name = \"shop\"\n[log]\ndirectory = \"flextx-log\"\n" +
                                   Bank::resource("orders", orders.url()) +
                                   Bank::resource("stock", stock.url()));
  }

  void check_tables(const Rows& ids, std::int64_t count) const {
    CHECK(orders.query("SELECT id FROM orders ORDER BY id") == ids);
    CHECK(stock.number("SELECT count FROM stock") == count);
  }

  Database orders{Engine::postgres};
  Database stock{Engine::mysql};
  User orders_user{orders};
  User stock_user{stock};
  Variable orders_password{"PGPASSWORD", orders_user.name()};
  Variable stock_password{"MYSQL_PWD", stock_user.name()};
};

Client sqlite_file(const Reader& reader, const std::string& name) {
  return {Engine::sqlite, "sqlite:" + (reader.shell.directory() / name).string()};
}

void check_balances(const Reader& reader, std::int64_t checking, std::int64_t savings) {
  CHECK(sqlite_file(reader, "checking.db").number("SELECT balance FROM account") == checking);
  CHECK(sqlite_file(reader, "savings.db").number("SELECT balance FROM account") == savings);
}

// The commands that compile and run transfer.c and transfer.cpp.
struct Builds {
  Sample c, cpp;
};

Builds follow_first_transaction(Reader& reader) {
  reader.run();
  reader.save("toml");
  CHECK_THAT(reader.run(), Catch::Matchers::EndsWith("All is well.\n"));

  reader.run();
  check_balances(reader, 70, 130);
  reader.sees(reader.run({1}));
  CHECK(reader.run() == "70\n130\n");

  reader.save("c");
  const Sample c = reader.take("sh");
  CHECK(reader.run(c) == "committed\n");
  check_balances(reader, 60, 140);

  reader.save("cpp");
  const Sample cpp = reader.take("sh");
  CHECK(reader.run(cpp) == "committed\n");
  check_balances(reader, 50, 150);
  return {c, cpp};
}

void follow_servers(Reader& reader, const Builds& as_before) {
  const ShopServers shop;
  reader.shell.run("mkdir ~/shop && cd ~/shop && touch cache.db");
  reader.save(shop.redirect(reader.take("toml")));
  const Client cache = sqlite_file(reader, "cache.db");
  const std::map<std::string, Client> databases{
      {"orders", shop.orders.connect()}, {"stock", shop.stock.connect()}, {"cache.db", cache}};
  for (const std::string& line : lines_of(reader.take("sql").text)) {
    INFO(line);
    const Client& database = databases.at(matches(line, R"(-- in (\S+))").at(0));
    for (const std::string& statement : matches(line, "([^;]+);")) database.query(statement);
  }
  CHECK_THAT(reader.shell.run("flextx doctor"), has("All is well."));

  const auto commits_once = [&](const Sample& build, const std::string& program) {
    cache.query("INSERT INTO totals VALUES (1)");
    reader.run(build);
    CHECK(cache.query("SELECT n FROM totals").empty());
    CHECK_THAT(reader.shell.run(program, {1}), has("orders"));
  };
  reader.shell.write("transfer.c", reader.take("c").text);
  commits_once(as_before.c, "./transfer");
  shop.check_tables({{"7"}}, 99);
  reader.shell.write("transfer.cpp", reader.take("cpp").text);
  commits_once(as_before.cpp, "./transfer_cpp");
  shop.check_tables({{"7"}, {"8"}}, 98);
}

void follow_crash(Reader& reader) {
  reader.shell.run("cd ~/checkout");
  reader.run();
  reader.save("toml");
  CHECK_THAT(reader.run({killed}), Catch::Matchers::EndsWith("\n40\n150\n"));
  reader.sees(reader.run({3}));
  reader.sees(reader.run());
  check_balances(reader, 40, 160);
}

void follow_first_plan(Reader& reader) {
  reader.save("toml");
  reader.sees(reader.run());
  check_balances(reader, 35, 165);
  reader.sees(reader.run({1}));
  check_balances(reader, 35, 165);
}

const Passage walk_through("docs/getting-started.md",
                           {"A first transaction, on two SQLite files", "From the shell", "From C",
                            "From C++", "With PostgreSQL and MySQL", "A crash and its recovery",
                            "A first plan"});

TEST_CASE("getting started goes as the page says") {
  Reader reader(walk_through);
  follow_servers(reader, follow_first_transaction(reader));
  follow_crash(reader);
  follow_first_plan(reader);
}

const Passage readme_example("README.md", {"An example"});

TEST_CASE_METHOD(ShopServers, "the README's example makes both changes or neither") {
  Reader reader(readme_example);
  create_tables();
  reader.save(redirect(reader.take("toml")));
  reader.shell.write("app.cpp", reader.take("cpp").text);
  reader.shell.run("c++ -std=c++20 app.cpp $(pkg-config --cflags --libs flextx) -o app && ./app");
  check_tables({{"8"}}, 99);

  orders.query("DELETE FROM orders");
  stock.query("ALTER TABLE stock ADD CHECK (count >= 99)");
  CHECK_THAT(reader.shell.run("./app", {1}), has("stock"));
  check_tables({}, 99);
}

const Passage plan_tools("docs/plan-tools.md", {"Running and analysing plans"});

TEST_CASE("the plan tools analyse and run the example trip") {
  Reader reader(plan_tools);
  reader.shell.run("cd ~/checkout");
  CHECK_THAT(reader.run(), has("united") && has("Plan flex_trip committed: northwest, car, "));
}

const Passage approval("docs/signals.md", {"Waiting for an approval"});

TEST_CASE("the sample of a signal records its payout once that is approved") {
  Reader reader(approval);
  reader.shell.write("flextx.toml",
                     "name = 'bank'\n[log]\ndirectory = 'log'\n" + Bank::resource("bank", "sqlite:bank.db"));
  reader.shell.run("touch bank.db");
  const Client bank = sqlite_file(reader, "bank.db");
  bank.query(
      "CREATE TABLE accounts (id INT PRIMARY KEY, balance INT); INSERT INTO accounts VALUES (1, 100);"
      "CREATE TABLE payouts (amount INT, approved_by TEXT)");
  reader.save("toml");
  CHECK_THAT(reader.run(), has("it waits for the signal 'approved' until ") && has(") committed."));
  CHECK(bank.query("SELECT balance, amount, approved_by FROM accounts, payouts") ==
        Rows{{"70", "30", "ann"}});
}

const Passage exec_command("docs/commands.md", {"exec"});

TEST_CASE_METHOD(ShopServers, "the sample of exec binds its parameter and reads its file") {
  Reader reader(exec_command);
  set_up(reader.shell);
  reader.shell.write("take.sql", "UPDATE stock SET count = count - 1;\n");
  CHECK(reader.run() == "7\n");
  check_tables({{"7"}}, 99);
}

const Passage dry_runs("docs/commands.md", {"Dry runs"});

TEST_CASE_METHOD(ShopServers, "the sample of a dry run prints its row and changes nothing") {
  Reader reader(dry_runs);
  set_up(reader.shell);
  reader.shell.write("take.sql", "UPDATE stock SET count = count - 1;\n");
  CHECK_THAT(reader.run(), has("7\n") && has("has been rolled back"));
  check_tables({}, 100);
}

const Passage least_grants("docs/commands.md", {"Grants"});

TEST_CASE_METHOD(ShopServers, "the sample of grants prints them for both servers") {
  Reader reader(least_grants);
  set_up(reader.shell);
  CHECK_THAT(reader.run(), has("flextx_steps TO \"app\";") && has("PROCESS ON *.* TO `app`@`%`;"));
}

const Passage under_lixa("docs/standard.md", {"Under LIXA"});

TEST_CASE("the modules for LIXA build as shown and each gives its own switch") {
  Reader reader(under_lixa);
  reader.shell.write("module.c", read_file(checkout / "examples/lixa/module.c"));
  reader.run();
  for (const std::string name : {"flextx_gateway", "flextx_postgres"})
    CHECK_THAT(reader.shell.run("nm -D " + name + ".so"),
               has("T lixa_get_xa_switch") && has("U " + name + "_switch"));
}

const Passage sql_scripts("docs/scripts.md", {"SQL scripts"});

TEST_CASE_METHOD(ShopServers, "the sample of scripts runs both files or refuses with the message shown") {
  Reader reader(sql_scripts);
  set_up(reader.shell);
  const Sample command = reader.take("sh");
  reader.shell.write("debit.sql", "INSERT INTO orders VALUES (1);\n");
  reader.shell.write("credit.sql", "UPDATE stock SET count = count + 1;\n");
  reader.run(command);
  reader.shell.write("debit.sql", "INSERT INTO orders VALUES (2);\n/* a /* b */\n");
  reader.sees(reader.run(command, {2}));
  check_tables({{"1"}}, 101);
}

const Passage recovering("docs/recovery.md", {"Recovering by hand"});

TEST_CASE_METHOD(ShopServers, "recovering by hand finds nothing to do after a commit") {
  Reader reader(recovering);
  set_up(reader.shell);
  reader.shell.run("flextx exec orders='INSERT INTO orders VALUES (1)' stock='UPDATE stock SET count = 99'");
  CHECK_THAT(reader.run(), has("Nothing needs attention."));
  check_tables({{"1"}}, 99);
}

const Passage server_settings("docs/settings.md", {"Server settings"});

TEST_CASE_METHOD(ShopServers, "the check of the settings passes on the test servers") {
  Reader reader(server_settings);
  set_up(reader.shell);
  CHECK_THAT(reader.run(), has("All is well."));
}

const Passage unit_test("docs/unit-testing.md", {"Testing code that uses flextx"});

TEST_CASE("the sample of a unit test passes") {
  Reader reader(unit_test);
  reader.save("cpp");
  reader.sees(reader.run());
}

const Passage postgres_roles("docs/settings.md", {"PostgreSQL roles"});

TEST_CASE("the sample of a default role makes the user work as that role") {
  const Database database(Engine::postgres);
  const User app(database), owner(database);
  database.query("GRANT " + owner.name() + " TO " + app.name());
  const std::string sql = Reader(postgres_roles).take("sql").text;
  database.query(replaced(replaced(sql, R"(\bapp\b)", app.name()), R"(\bshop_owner\b)", owner.name()));
  CHECK(Client(Engine::postgres, app.url()).query("SELECT current_user") == Rows{{owner.name()}});
}

const Passage postgres_set_up("docs/postgresql.md", {"Set-up"});

TEST_CASE("the set-up of PostgreSQL allows prepared transactions from the next start") {
  const std::string name = "max_prepared_transactions";
  const std::string sql = Reader(postgres_set_up).take("sql").text;
  // Only this setting is put back. The server is not restarted, so it never takes the sample's value.
  REQUIRE_THAT(sql, has(" " + name + " "));
  const Client admin(Engine::postgres, server_url(Engine::postgres));
  const Setting put_back(Engine::postgres, name, admin.query("SHOW " + name).at(0).at(0));
  admin.query(sql);
  CHECK(admin.number("SELECT setting FROM pg_file_settings WHERE name = '" + name +
                     "' ORDER BY seqno DESC") == 100);
}

const Passage mysql_privileges("docs/mysql.md", {"Privileges"});

TEST_CASE_METHOD(ShopServers,
                 "the sample of MySQL's privileges lets a new user write and see prepared branches") {
  Reader reader(mysql_privileges);
  set_up(reader.shell);
  stock.query("REVOKE ALL PRIVILEGES, GRANT OPTION FROM " + stock_user.name());
  for (const std::string& line : lines_of(reader.take("sql").text)) {
    // MariaDB has no such privilege. Such a line runs with --servers current.
    if (is_mariadb() && contains(line, "-- MySQL 8")) continue;
    stock.query(replaced(replaced(line, R"(\bapp;.*)", stock_user.name()), R"(\bstock\b)", stock.name()));
  }
  const Client app(Engine::mysql, stock_user.url());
  CHECK(app.succeeds("UPDATE stock SET count = count - 1"));
  CHECK(app.succeeds("SHOW ENGINE INNODB STATUS"));  // which takes PROCESS
  CHECK(app.succeeds("XA RECOVER"));
}

}  // namespace
}  // namespace flextx::test
