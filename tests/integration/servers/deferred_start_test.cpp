// When one transaction follows hard on another, XA START goes to MariaDB with the first statement.
#include <flextx/flextx.h>

#include <atomic>

#include "tests/integration/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/proxy.hpp"

// That takes the client hook, and some of these use calls that only Connector/C has.
#ifdef MARIADB_PACKAGE_VERSION_ID

namespace flextx::test {
namespace {

bool holds(const std::string& request, const char* text) { return request.find(text) != std::string::npos; }

// A bank on MariaDB alone, behind a proxy that can spoil an XA START which travels with a statement.
struct Scene {
  Scene() {
    reroute(bank, Engine::mysql, bank[Engine::mysql].url_at(proxy.port()));
    REQUIRE(tx_open() == TX_OK);
  }

  // Repeats a transaction until the machine is quick enough for that to happen, and returns how often.
  std::int64_t until_folded(const std::function<void()>& transaction) {
    std::int64_t count = 0;
    folded = false;
    REQUIRE(eventually([&] {
      for (int burst = 0; burst < 10 && !folded; ++burst, ++count) transaction();
      return folded.load();
    }));
    return count;
  }

  void commit_deposit() const {
    REQUIRE(tx_begin() == TX_OK);
    kept().query(Bank::deposit_sql(1));
    REQUIRE(tx_commit() == TX_OK);
  }

  static Client kept() { return Client::enlisted(Engine::mysql); }

  std::atomic<bool> folded = false;
  std::atomic<bool> spoils = false;
  const Proxy proxy{Engine::mysql, [this](std::string& request) {
                      if (!holds(request, "XA START") || !holds(request, "accounts"))
                        return Proxy::Action::pass;
                      if (spoils) request.replace(request.find("XA START"), 2, "NO");
                      folded = true;
                      return Proxy::Action::pass;
                    }};
  Bank bank{{Engine::mysql}};
};

TEST_CASE("a statement that takes XA START along is in the branch and gets its own reply") {
  Scene scene;
  scene.until_folded([&] {
    REQUIRE(tx_begin() == TX_OK);
    Scene::kept().query(Bank::deposit_sql(1));
    CHECK(Scene::kept().number("SELECT balance FROM accounts WHERE id = 1") == 101);
    REQUIRE(tx_rollback() == TX_OK);
  });
  scene.until_folded([&] {
    REQUIRE(tx_begin() == TX_OK);
    CHECK(Scene::kept().number("SELECT COUNT(*) FROM accounts") == Bank::accounts);
    REQUIRE(tx_commit() == TX_OK);
  });
  CHECK(scene.bank.balances() == scene.bank.everywhere(100));
}

TEST_CASE("a statement whose XA START fails does not commit by itself") {
  Scene scene;
  scene.spoils = true;
  int result = TX_OK;
  const std::int64_t count = scene.until_folded([&] {
    REQUIRE(tx_begin() == TX_OK);
    Scene::kept().succeeds(Bank::deposit_sql(1));
    result = tx_commit();
  });
  CHECK(result == TX_ROLLBACK);
  CHECK_THAT(flextx_last_error(), has("XA START failed"));
  CHECK(scene.bank.balances() == scene.bank.everywhere(100 + count - 1));
  scene.spoils = false;
  scene.commit_deposit();
}

// Each of these uses the library's buffers or flags in a way of its own.
TEST_CASE("pipelined statements and local files work inside and after such transactions") {
  const bool inside = GENERATE(true, false);
  const Setting local_files(Engine::mysql, "local_infile", "1");
  Scene scene;
  MYSQL* const handle = flextx_mysql("mysql");
  const std::string load = "LOAD DATA LOCAL INFILE '" + scene.bank.scratch().write("ids", "1\n").string() +
                           "' IGNORE INTO TABLE transfers";
  const std::string deposit = Bank::deposit_sql(1, 2);
  const std::array<std::function<void()>, 2> calls{
      [&] { Scene::kept().query(load); },
      [&] {
        const std::shared_ptr<MYSQL_STMT> statement(mysql_stmt_init(handle), mysql_stmt_close);
        CHECK(mariadb_stmt_execute_direct(statement.get(), deposit.data(), deposit.size()) == 0);
      }};
  for (const auto& call : calls) {
    scene.until_folded([&] { scene.commit_deposit(); });
    if (inside) REQUIRE(tx_begin() == TX_OK);
    call();
    if (inside) REQUIRE(tx_rollback() == TX_OK);
  }
  CHECK(scene.bank[Engine::mysql].number("SELECT COUNT(*) FROM transfers") == (inside ? 0 : 1));
  CHECK(scene.bank.balances(2) == scene.bank.everywhere(inside ? 100 : 101));
}

TEST_CASE("a non-blocking call that is left unfinished makes the transaction roll back") {
  const Scene scene;
  scene.commit_deposit();
  REQUIRE(tx_begin() == TX_OK);
  const std::string slow = "UPDATE accounts SET balance = balance + 1 + SLEEP(1) WHERE id = 1";
  int failed = 0;
  REQUIRE(mysql_real_query_start(&failed, flextx_mysql("mysql"), slow.data(), slow.size()) != 0);
  CHECK(tx_commit() == TX_ROLLBACK);
  scene.commit_deposit();
  CHECK(scene.bank.balances() == scene.bank.everywhere(102));
}

TEST_CASE("work between such transactions commits as the application has asked") {
  Scene scene;
  const Client kept = Scene::kept();
  std::int64_t balance = 100 + scene.until_folded([&] { scene.commit_deposit(); });
  kept.query(Bank::deposit_sql(1));
  CHECK(scene.bank.balances() == scene.bank.everywhere(++balance));

  kept.query("SET autocommit = 0");
  for (int i = 0; i < 5; ++i, ++balance) scene.commit_deposit();
  kept.query(Bank::deposit_sql(1));
  kept.query("ROLLBACK");
  CHECK(scene.bank.balances() == scene.bank.everywhere(balance));
}

TEST_CASE("a transaction that leaves MariaDB unused leaves no branch open on it") {
  Scene scene;
  const Client kept = Scene::kept();
  const auto end = GENERATE(&tx_commit, &tx_rollback);
  const std::int64_t count = scene.until_folded([&] {
    REQUIRE(tx_begin() == TX_OK);
    REQUIRE(end() == TX_OK);
    scene.commit_deposit();
  });
  REQUIRE(tx_begin() == TX_OK);
  REQUIRE(end() == TX_OK);
  kept.query(Bank::deposit_sql(1));
  CHECK(scene.bank.balances() == scene.bank.everywhere(100 + count + 1));
}

}  // namespace
}  // namespace flextx::test

#endif
