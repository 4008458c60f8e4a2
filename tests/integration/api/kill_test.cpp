// Real processes, killed at random moments.
#include <fcntl.h>
#include <flextx/flextx.h>
#include <unistd.h>

#include <future>
#include <iterator>
#include <random>
#include <set>
#include <sstream>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

using Ids = std::set<std::int64_t>;

// Moves money between accounts, the same on every engine, and notes each commit that was acknowledged.
[[noreturn]] void transfer_for_ever(std::int64_t first_id, int acknowledgements) {
  std::mt19937 random(static_cast<unsigned>(first_id));
  if (tx_open() != TX_OK) _exit(1);
  if (first_id % 3 == 0) tx_set_commit_return(TX_COMMIT_DECISION_LOGGED);
  for (std::int64_t id = first_id;; ++id) {
    const int from = std::uniform_int_distribution(1, Bank::accounts - 1)(random);
    const int to = std::uniform_int_distribution(from + 1, Bank::accounts)(random);
    if (tx_begin() != TX_OK) _exit(2);
    // Engine by engine and account by account, so that all take their locks in one order.
    for (const Engine engine : all_engines) {
      const Client client = Client::enlisted(engine);
      client.query(Bank::deposit_sql(-3, from));
      client.query(Bank::deposit_sql(3, to));
      client.query("INSERT INTO transfers VALUES (" + std::to_string(id) + ")");
    }
    if (tx_commit() != TX_OK) _exit(3);
    dprintf(acknowledgements, "%lld\n", static_cast<long long>(id));
  }
}

class Tellers {
 public:
  explicit Tellers(const Bank& bank) : bank_(bank) {}

  std::unique_ptr<Process> start() {
    const std::int64_t first_id = ++started_ * 10'000'000;
    return std::make_unique<Process>([&]() -> int {
      const int file = open(acknowledgements().c_str(), O_WRONLY | O_CREAT | O_APPEND, 0600);
      for (std::int64_t i = 1; i < 4; ++i)
        std::thread(transfer_for_ever, first_id + (i * 1'000'000), file).detach();
      transfer_for_ever(first_id, file);
    });
  }

  Ids acknowledged() const {
    std::istringstream lines(read_file(acknowledgements()));
    return {std::istream_iterator<std::int64_t>(lines), {}};
  }

 private:
  std::filesystem::path acknowledgements() const { return bank_.scratch() / "acknowledged"; }

  const Bank& bank_;
  std::int64_t started_ = 0;
};

void check_agreement(Bank& bank, const Ids& acknowledged) {
  CHECK(eventually([&] { return bank.prepared_count() == 0; }));
  const std::string accounts = "SELECT id, balance FROM accounts ORDER BY id";
  const std::string transfers = "SELECT id FROM transfers ORDER BY id";
  const Database& first = bank[Engine::postgres];
  for (const Database& database : bank.databases()) {
    CHECK(database.query(accounts) == first.query(accounts));
    CHECK(database.query(transfers) == first.query(transfers));
    CHECK(database.number("SELECT SUM(balance) FROM accounts") == Bank::accounts * Bank::opening_balance);
  }
  Ids kept;
  for (const auto& row : first.query(transfers)) kept.insert(std::stoll(row[0]));
  CHECK(std::ranges::includes(kept, acknowledged));
}

TEST_CASE("threads that are killed at random moments lose nothing and leave nothing half done") {
  const int survivors = GENERATE(0, 1);
  CAPTURE(survivors);
  Bank bank;
  Tellers tellers(bank);
  std::mt19937 random(1);
  // With a second process running, it is that one's background recovery that has to clear the way.
  const auto survivor = survivors > 0 ? tellers.start() : nullptr;
  for (int round = 0; round < 20; ++round) {
    const auto victim = tellers.start();
    const std::size_t target = tellers.acknowledged().size() + (random() % 4 == 0 ? 0 : random() % 30);
    REQUIRE(eventually([&] { return tellers.acknowledged().size() >= target || !victim->is_running(); }));
    // This picks the moment, and waits for nothing. With a target of zero it falls into recovery.
    std::this_thread::sleep_for(std::chrono::microseconds(random() % 40'000));
    REQUIRE(victim->kill() == killed);
  }
  if (survivor) REQUIRE(survivor->kill() == killed);

  REQUIRE(tx_open() == TX_OK);
  check_agreement(bank, tellers.acknowledged());
  CHECK(tellers.acknowledged().size() > 100);
  CHECK(eventually([&] { return bank.run_files() == 1; }));
}

}  // namespace
}  // namespace flextx::test
