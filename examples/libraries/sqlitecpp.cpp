// Takes 10 from an account in SQLite through SQLiteCpp, and gives it to one in another database.
// The argument is the file of the resource "checking".
#include <SQLiteCpp/SQLiteCpp.h>

#include <flextx/core.hpp>
#include <iostream>

int main(int argc, char** argv) try {
  flextx::Manager manager;
  SQLite::Database database(argc > 1 ? argv[1] : "checking.db", SQLite::OPEN_READWRITE);

  // This takes the place of SQLite::Transaction.
  flextx::Transaction tx = manager.begin();
  tx.enlist("checking", database.getHandle());
  SQLite::Statement withdrawal(database, "UPDATE accounts SET balance = balance - ? WHERE id = 1");
  withdrawal.bind(1, 10);
  withdrawal.exec();
  tx.execute("savings", "UPDATE accounts SET balance = balance + 10 WHERE id = 1");
  tx.commit();
  std::cout << "committed\n";
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
