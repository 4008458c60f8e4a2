// Takes 10 from an account in PostgreSQL through libpqxx, and gives it to one in another database.
// The argument is the connection string of the resource "checking".
#include <flextx/pqxx.hpp>
#include <iostream>

namespace {

// This knows nothing of flextx.
void withdraw(pqxx::transaction_base& work, int amount) {
  work.exec("UPDATE accounts SET balance = balance - " + work.quote(amount) + " WHERE id = 1");
}

}  // namespace

int main(int argc, char** argv) try {
  flextx::Manager manager;
  flextx::PqxxConnection connection(argc > 1 ? argv[1] : "");

  flextx::Transaction tx = manager.begin();
  flextx::PqxxWork work(tx, "checking", connection);
  withdraw(work, 10);
  tx.execute("savings", "UPDATE accounts SET balance = balance + 10 WHERE id = 1");
  tx.commit();
  std::cout << "committed\n";
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
