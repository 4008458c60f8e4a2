/* Takes 10 from an account in PostgreSQL, and gives 9 to one in MySQL and 1 to one in SQLite. */
#include <flextx/flextx.h>
#include <stdio.h>
#include <tx.h>

static int failed(const char* reason) {
  fprintf(stderr, "transfer: %s\n", reason);
  return 0;
}

static int move_money(void) {
  PGconn* checking = flextx_postgres("checking");
  MYSQL* savings = flextx_mysql("savings");
  sqlite3* fees = flextx_sqlite("fees");
  if (!checking || !savings || !fees) return failed(flextx_last_error());

  PGresult* result = PQexec(checking, "UPDATE accounts SET balance = balance - 10 WHERE id = 1");
  const ExecStatusType status = PQresultStatus(result);
  PQclear(result);
  if (status != PGRES_COMMAND_OK) return failed(PQerrorMessage(checking));

  if (mysql_query(savings, "UPDATE accounts SET balance = balance + 9 WHERE id = 1") != 0) {
    return failed(mysql_error(savings));
  }
  if (sqlite3_exec(fees, "UPDATE accounts SET balance = balance + 1 WHERE id = 1", 0, 0, 0) != SQLITE_OK) {
    return failed(sqlite3_errmsg(fees));
  }
  return 1;
}

static int transfer(void) {
  if (tx_begin() != TX_OK) return failed(flextx_last_error());
  if (!move_money()) {
    tx_rollback();
    return 0;
  }
  if (tx_commit() != TX_OK) return failed(flextx_last_error());
  puts("committed");
  return 1;
}

int main(void) {
  const int done = tx_open() == TX_OK ? transfer() : failed(flextx_last_error());
  tx_close();
  return done ? 0 : 1;
}
