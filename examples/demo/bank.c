/* Two accounts in two SQLite files.  Usage: bank create | show | move AMOUNT */
#include <flextx/flextx.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tx.h>

static int print_balance(void* name, int columns, char** values, char** titles) {
  (void)columns, (void)titles;
  printf("   %s: %4s", (const char*)name, values[0]);
  return 0;
}

/* Goes past flextx, to show what the file really holds. */
static int on_file(char* name, const char* sql) {
  char* path = sqlite3_mprintf("%s.db", name);
  sqlite3* file = NULL;
  const int ok = sqlite3_open(path, &file) == SQLITE_OK &&
                 sqlite3_exec(file, sql, print_balance, name, NULL) == SQLITE_OK;
  if (!ok) fprintf(stderr, "%s: %s\n", path, sqlite3_errmsg(file));
  sqlite3_close(file);
  sqlite3_free(path);
  return ok;
}

static int on_both_files(const char* sql) { return on_file("checking", sql) && on_file("savings", sql); }

static int add(const char* account, long amount) {
  sqlite3* connection = flextx_sqlite(account);
  char* sql = sqlite3_mprintf("UPDATE account SET balance = balance + %ld", amount);
  const int ok = sqlite3_exec(connection, sql, NULL, NULL, NULL) == SQLITE_OK;
  if (!ok) printf("   %s: %s\n", account, sqlite3_errmsg(connection));
  sqlite3_free(sql);
  return ok;
}

static int move(long amount) {
  int result = tx_open();
  if (result == TX_OK) result = tx_begin();
  if (result == TX_OK) {
    const int ok = add("savings", amount) && add("checking", -amount);
    result = ok ? tx_commit() : tx_rollback();
    if (result == TX_OK) puts(ok ? "   tx_commit: TX_OK" : "   tx_rollback: TX_OK");
  }
  if (result != TX_OK) fprintf(stderr, "%s\n", flextx_last_error());
  tx_close();
  return result == TX_OK;
}

int main(int argc, char** argv) {
  if (argc == 2 && strcmp(argv[1], "create") == 0) {
    return !on_both_files(
        "CREATE TABLE account (balance INTEGER CHECK (balance >= 0)); INSERT INTO account VALUES (100)");
  }
  if (argc == 2 && strcmp(argv[1], "show") == 0)
    return !on_both_files("SELECT balance FROM account") || puts("") < 0;
  if (argc == 3 && strcmp(argv[1], "move") == 0) return !move(strtol(argv[2], NULL, 10));
  fputs("usage: bank create | show | move AMOUNT\n", stderr);
  return 2;
}
