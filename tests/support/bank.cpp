#include "tests/support/bank.hpp"

#include <tx.h>

#include <algorithm>

#include "tm/protocol/identity.hpp"

namespace flextx::test {

Bank::Bank(const std::vector<Engine>& engines, const std::string& more) {
  std::string rows;
  for (int id = 1; id <= accounts; ++id) {
    rows += (id > 1 ? ", (" : "(") + std::to_string(id) + ", " + std::to_string(opening_balance) + ")";
  }
  std::string resources;
  for (const Engine engine : engines) {
    const Client client = databases_.emplace_back(engine).connect();
    client.query("CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance BIGINT NOT NULL)");
    client.query("CREATE TABLE transfers (id BIGINT PRIMARY KEY)");
    client.query("INSERT INTO accounts VALUES " + rows);
    resources += resource(to_string(engine), databases_.back().url());
  }
  configure(resources + more);
}

Bank::~Bank() {
  tx_set_transaction_control(TX_UNCHAINED);
  tx_rollback();
  tx_close();
}

Database& Bank::operator[](Engine engine) {
  return *std::ranges::find(databases_, engine, &Database::engine);
}

void Bank::configure(const std::string& resources) const {
  scratch_.write("flextx.toml", "name = \"" + manager_ + "\"\n[log]\ndirectory = \"log\"\n" + resources);
}

std::string Bank::resource(const std::string& name, const std::string& url) {
  return "[resources." + name + "]\nurl = \"" + url + "\"\n";
}

std::string Bank::deposit_sql(std::int64_t amount, int account) {
  return "UPDATE accounts SET balance = balance + " + std::to_string(amount) +
         " WHERE id = " + std::to_string(account);
}

void Bank::deposit(std::int64_t amount, int account) const {
  for (const Database& database : databases_)
    Client::enlisted(database.engine()).query(deposit_sql(amount, account));
}

std::vector<std::int64_t> Bank::balances(int account) const {
  std::vector<std::int64_t> found;
  found.reserve(databases_.size());
  for (const Database& database : databases_) {
    found.push_back(database.number("SELECT balance FROM accounts WHERE id = " + std::to_string(account)));
  }
  return found;
}

std::vector<std::int64_t> Bank::everywhere(std::int64_t balance) const {
  std::vector<std::int64_t> same(databases_.size(), balance);
  return same;
}

std::size_t Bank::prepared_count() const {
  std::size_t count = 0;
  for (const Database& database : databases_) count += database.prepared().size();
  return count;
}

std::vector<std::filesystem::path> Bank::run_paths() const {
  std::vector<std::filesystem::path> paths;
  for (const auto& entry : std::filesystem::directory_iterator(log_directory())) {
    // <manager>.<run>.<kind>
    const std::string run = entry.path().stem().extension();
    if (!run.empty() && tm::parse_uuid(run.substr(1))) paths.push_back(entry.path());
  }
  return paths;
}

}  // namespace flextx::test
