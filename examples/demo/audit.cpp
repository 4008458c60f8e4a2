// Sums the demo's two accounts again and again, while money moves between them.
#include <flextx/flextx.hpp>
#include <future>
#include <iostream>

namespace {

constexpr int audits = 100;
constexpr std::int64_t all_the_money = 200;

void move(flextx::Manager& manager, int amount) {
  flextx::Transaction tx = manager.begin();
  tx.execute("checking", "UPDATE account SET balance = balance - :amount", {{"amount", amount}});
  tx.execute("savings", "UPDATE account SET balance = balance + :amount", {{"amount", amount}});
  tx.commit();
}

std::int64_t total(flextx::Manager& manager) {
  flextx::Transaction tx = manager.begin({.isolation = flextx::Isolation::snapshot});
  std::int64_t sum = 0;
  for (const char* account : {"checking", "savings"})
    sum += tx.execute(account, "SELECT balance FROM account").rows.at(0).at(0).integer();
  tx.commit();
  return sum;
}

}  // namespace

int main() try {
  flextx::Manager manager;
  auto auditor = std::async(std::launch::async, [&] {
    int right = 0;
    for (int i = 0; i < audits; ++i) right += total(manager) == all_the_money ? 1 : 0;
    return right;
  });
  int transfers = 0;
  for (; auditor.wait_for(std::chrono::seconds(0)) != std::future_status::ready; transfers += 2) {
    move(manager, 10);
    move(manager, -10);
  }
  const int right = auditor.get();
  std::cout << "   " << right << " of " << audits << " audits found " << all_the_money << ", during "
            << transfers << " transfers\n";
  return right == audits ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << "audit: " << error.what() << '\n';
  return 1;
}
