#include <flextx/flextx.hpp>
#include <iostream>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/mysql_pair.hpp"

namespace flextx::test {
namespace {

TEST_CASE("in containers a manager follows the MySQL primary through failovers") {
  MysqlPair pair;
  pair.primary().query("CREATE TABLE accounts (id INT PRIMARY KEY, balance BIGINT)");
  pair.primary().query("INSERT INTO accounts VALUES (1, 100)");
  Bank bank({Engine::postgres});
  bank.configure(Bank::resource("postgres", bank[Engine::postgres].url()) +
                 Bank::resource("mysql", pair.url()));
  Manager manager;
  for (int round = 1; round <= 3; ++round) {
    Transaction transaction = manager.begin();
    transaction.execute("postgres", Bank::deposit_sql(-5));
    transaction.execute("mysql", Bank::deposit_sql(5));
    transaction.commit();
    pair.fail_over();
    CHECK(pair.primary().number("SELECT balance FROM accounts") == 100 + (5 * round));
  }
}

}  // namespace
}  // namespace flextx::test
