// Takes 10 from an account in PostgreSQL, and gives 9 to one in MySQL and 1 to one in SQLite.
#include <flextx/flextx.hpp>
#include <iostream>

int main() try {
  flextx::Manager manager;
  flextx::Transaction tx = manager.begin();

  const char* const pay =
      "UPDATE accounts SET balance = balance + :amount WHERE id = :id AND balance + :amount >= 0";
  if (tx.execute("checking", pay, {{"id", 1}, {"amount", -10}}).row_count != 1) {
    std::cerr << "transfer: insufficient funds\n";
    return 1;  // rolls back
  }
  tx.execute("savings", pay, {{"id", 1}, {"amount", 9}});
  tx.execute("fees", pay, {{"id", 1}, {"amount", 1}});
  tx.commit();
  std::cout << "committed\n";
} catch (const flextx::OutcomeUnknown& error) {
  std::cerr << "transfer: look before you try again: " << error.what() << '\n';
  return 3;
} catch (const std::exception& error) {
  std::cerr << "transfer: " << error.what() << '\n';
  return 1;
}
