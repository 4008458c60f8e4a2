/* Runs a statement on each handle that its arguments name, in a transaction, and then does it all again. An
 * argument is a resource's name, or the name and an rmid, as in postgres:0. */
#include <flextx/flextx.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void work(const char* name, const char* sql) {
  const char* const colon = strchr(name, ':');
  const int rmid = colon != NULL ? (int)strtol(colon + 1, NULL, 10) : 0;
  if (name[0] == 'p') PQclear(PQexec(colon != NULL ? flextx_postgres_rm(rmid) : flextx_postgres(name), sql));
  if (name[0] == 'm') mysql_query(colon != NULL ? flextx_mysql_rm(rmid) : flextx_mysql(name), sql);
  if (name[0] == 's')
    sqlite3_exec(colon != NULL ? flextx_sqlite_rm(rmid) : flextx_sqlite(name), sql, NULL, NULL, NULL);
}

int main(int argc, char** argv) {
  for (int round = 0; round < 2; ++round) {
    if (tx_open() != TX_OK || tx_begin() != TX_OK) {
      printf("it cannot begin: %s\n", flextx_last_error());
      return 2;
    }
    for (int i = 2; i < argc; ++i) work(argv[i], argv[1]);
    const int result = tx_commit();
    if (tx_close() != TX_OK || result != TX_OK) return 1;
  }
  return 0;
}
