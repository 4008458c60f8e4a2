// Takes 10 from an account in PostgreSQL through SOCI, and gives it to one in another database.
// The argument is the connection string of the resource "checking".
#include <soci/postgresql/soci-postgresql.h>
#include <soci/soci.h>

#include <flextx/core.hpp>
#include <iostream>

int main(int argc, char** argv) try {
  flextx::Manager manager;
  soci::session session(soci::postgresql, argc > 1 ? argv[1] : "");

  // This takes the place of soci::transaction.
  flextx::Transaction tx = manager.begin();
  tx.enlist("checking", static_cast<soci::postgresql_session_backend*>(session.get_backend())->conn_);
  const int amount = 10;
  session << "UPDATE accounts SET balance = balance - :amount WHERE id = 1", soci::use(amount);
  tx.execute("savings", "UPDATE accounts SET balance = balance + 10 WHERE id = 1");
  tx.commit();
  std::cout << "committed\n";
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
