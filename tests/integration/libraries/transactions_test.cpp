// The libraries' own transaction classes, within one of flextx's.
#include <soci/postgresql/soci-postgresql.h>
#include <soci/soci.h>

#include <flextx/pqxx.hpp>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

struct WithLibpqxx {
  Transaction begin_with_deposit() {
    Transaction tx = manager.begin();
    tx.execute("mysql", Bank::deposit_sql(1));
    return tx;
  }

  Bank bank{{Engine::postgres, Engine::mysql}};
  Manager manager{bank.config()};
  PqxxConnection connection{bank[Engine::postgres].url()};
};

TEST_CASE_METHOD(WithLibpqxx,
                 "prepared statements, subtransactions, streams and notices work in a PqxxWork") {
  int notices = 0;
  connection->set_notice_handler([&](pqxx::zview) { ++notices; });
  connection->prepare("deposit", "UPDATE accounts SET balance = balance + $1 WHERE id = 1");
  Transaction tx = begin_with_deposit();
  for (const int amount : {3, -2}) {
    PqxxWork work(tx, "postgres", connection);
    work.exec(pqxx::prepped("deposit"), amount);
    {
      pqxx::subtransaction part(work);
      CHECK_THROWS_AS(part.exec("INSERT INTO accounts VALUES (1, 0)"), pqxx::unique_violation);
    }
    pqxx::stream_to rows = pqxx::stream_to::table(work, {"transfers"});
    rows.write_values(amount);
    rows.complete();
    work.exec("DO $$ BEGIN RAISE NOTICE 'heard'; END $$");
    work.commit();
  }
  CHECK(bank.balances() == bank.everywhere(100));
  tx.commit();
  CHECK(bank.balances() == bank.everywhere(101));
  CHECK(notices == 2);

  pqxx::work plain(*connection);
  CHECK(plain.exec("DELETE FROM transfers").affected_rows() == 2);
  plain.commit();
}

TEST_CASE_METHOD(WithLibpqxx, "a PqxxWork that is aborted or forgotten rolls the whole transaction back") {
  const bool aborts = GENERATE(true, false);
  Transaction tx = begin_with_deposit();
  {
    PqxxWork work(tx, "postgres", connection);
    work.exec(Bank::deposit_sql(1));
    if (aborts) work.abort();
  }
  CHECK_THROWS_WITH(tx.commit(), has("PqxxWork was aborted, or destroyed without commit()"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE_METHOD(WithLibpqxx, "a PqxxWork takes no statement after its flextx transaction has ended") {
  const bool commits = GENERATE(true, false);
  Transaction tx = begin_with_deposit();
  PqxxWork work(tx, "postgres", connection);
  work.exec(Bank::deposit_sql(1));
  commits ? tx.commit() : tx.rollback();
  CHECK_THROWS_AS(work.exec(Bank::deposit_sql(10)), pqxx::usage_error);
  CHECK(bank.balances() == bank.everywhere(commits ? 101 : 100));

  connection->close();
  tx = manager.begin();
  CHECK_THROWS_AS(PqxxWork(tx, "postgres", connection), Error);
}

TEST_CASE_METHOD(WithLibpqxx, "a PqxxWork in a nested transaction ends with that") {
  const bool commits = GENERATE(true, false);
  Transaction tx = begin_with_deposit();
  Transaction child = tx.child();
  PqxxWork work(child, "postgres", connection);
  work.exec(Bank::deposit_sql(1));
  commits ? child.commit() : child.rollback();
  CHECK_THROWS_AS(work.exec(Bank::deposit_sql(10)), pqxx::usage_error);
  tx.commit();
  CHECK(bank.balances() == std::vector<std::int64_t>{commits ? 101 : 100, 101});
}

TEST_CASE_METHOD(WithLibpqxx, "a PqxxConnection that was cut shows as closed, and can be replaced") {
  {
    Transaction tx = begin_with_deposit();
    const PqxxWork work(tx, "postgres", connection);
    tx.cancel();
  }
  REQUIRE_FALSE(connection->is_open());
  connection = PqxxConnection(bank[Engine::postgres].url());
  Transaction tx = begin_with_deposit();
  PqxxWork work(tx, "postgres", connection);
  work.exec(Bank::deposit_sql(1));
  tx.commit();
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE_METHOD(WithLibpqxx, "transact tries again after a serialization failure in libpqxx") {
  int attempts = 0;
  manager.transact({.isolation = Isolation::repeatable_read}, [&](Transaction& tx) {
    PqxxWork work(tx, "postgres", connection);
    work.exec("SELECT * FROM accounts");
    if (++attempts == 1) bank[Engine::postgres].query(Bank::deposit_sql(10));
    work.exec(Bank::deposit_sql(1));
    work.commit();
  });
  CHECK(attempts == 2);
  CHECK(bank.balances().front() == 111);
}

TEST_CASE_METHOD(WithLibpqxx, "an ordinary pqxx::work or soci::transaction cannot split the commit") {
  soci::session session(soci::postgresql, connection->connection_string());
  Transaction tx = begin_with_deposit();
  if (GENERATE(true, false)) {
    tx.enlist("postgres", connection.handle());
    pqxx::work work(*connection);
    work.exec(Bank::deposit_sql(1));
    CHECK_THROWS_WITH(work.commit(), has("flextx"));
  } else {
    tx.enlist("postgres", static_cast<soci::postgresql_session_backend*>(session.get_backend())->conn_);
    soci::transaction work(session);
    session << Bank::deposit_sql(1);
    CHECK_THROWS_WITH(work.commit(), has("flextx"));
    CHECK_THROWS(session << Bank::deposit_sql(1));
  }
  CHECK_THROWS_AS(tx.commit(), RolledBack);
  CHECK(bank.balances() == bank.everywhere(100));
}

}  // namespace
}  // namespace flextx::test
