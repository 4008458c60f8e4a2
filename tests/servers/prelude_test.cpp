// When one transaction follows hard on another, XA START goes to MariaDB with the first statement.
#include <flextx/flextx.h>

#include <atomic>

#include "tests/servers/proxy.hpp"
#include "tests/servers/steps.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

constexpr Engine mysql = Engine::mysql;

bool holds(const std::string& request, const char* text) { return request.find(text) != std::string::npos; }

void run_prepared(MYSQL* handle, const std::string& sql) {
  const std::shared_ptr<MYSQL_STMT> statement(mysql_stmt_init(handle), mysql_stmt_close);
  if (mysql_stmt_prepare(statement.get(), sql.data(), sql.size()) != 0 ||
      mysql_stmt_execute(statement.get()) != 0)
    throw std::runtime_error(mysql_stmt_error(statement.get()));
}

// A bank on MariaDB alone, behind a proxy that can spoil an XA START which travels with a statement.
struct Scene {
  Scene() {
    reroute(bank, mysql, bank[mysql].url_at(proxy.port()));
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

  static Client kept() { return Client::enlisted(mysql); }

  std::atomic<bool> folded = false;
  std::atomic<bool> spoils = false;
  const Proxy proxy{mysql, [this](std::string& request) {
                      if (!holds(request, "XA START") || !holds(request, "accounts"))
                        return Proxy::Action::pass;
                      if (spoils) request.replace(request.find("XA START"), 2, "NO");
                      folded = true;
                      return Proxy::Action::pass;
                    }};
  Bank bank{{mysql}};
};

TEST_CASE("a statement that takes XA START along is in the branch and gets its own reply") {
  const bool prepared = GENERATE(false, true);
  Scene scene;
  MYSQL* const handle = flextx_mysql("mysql");
  scene.until_folded([&] {
    REQUIRE(tx_begin() == TX_OK);
    prepared ? run_prepared(handle, Bank::deposit_sql(1)) : void(Scene::kept().query(Bank::deposit_sql(1)));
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
