#include "tests/support/bank.hpp"

#include <tx.h>

#include <algorithm>

#include "tm/protocol/identity.hpp"

namespace flextx::test {

namespace {

std::string heading(const std::string& manager, const Protocols& protocols) {
  return "name = \"" + manager + "\"\n[log]\n" +
         (protocols.log_host ? "resource = \"" + to_string(*protocols.log_host) + "\"\n"
                             : "directory = \"log\"\n");
}

std::string entry(Engine engine, const std::string& url, const Protocols& protocols) {
  return Bank::resource(to_string(engine), url) +
         (protocols.is_logical(engine) ? "protocol = \"logical-log\"\n" : "");
}

}  // namespace

std::ostream& operator<<(std::ostream& out, const Protocols& protocols) {
  out << "the log in " << (protocols.log_host ? to_string(*protocols.log_host) : "a directory");
  for (const Engine engine : protocols.logical) out << ", " << engine << " logical";
  return out;
}

Bank::Bank(const std::vector<Engine>& engines, const std::string& more, Protocols protocols)
    : protocols_(std::move(protocols)) {
  std::string rows;
  for (int id = 1; id <= accounts; ++id) {
    rows += (id > 1 ? ", (" : "(") + std::to_string(id) + ", " + std::to_string(opening_balance) + ")";
  }
  for (const Engine engine : engines) {
    const Client client = databases_.emplace_back(engine).connect();
    client.query("CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance BIGINT NOT NULL)");
    client.query("CREATE TABLE transfers (id BIGINT PRIMARY KEY)");
    client.query("INSERT INTO accounts VALUES " + rows);
  }
  configure(all_resources(protocols_) + more);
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
  scratch_.write("flextx.toml", heading(manager_, protocols_) + resources);
}

void Bank::switch_to(Protocols protocols, const std::string& more) {
  protocols_ = std::move(protocols);
  configure(all_resources(protocols_) + more);
}

std::filesystem::path Bank::write_config(const std::string& name, const Protocols& protocols) const {
  return scratch_.write(name + ".toml", heading(manager_ + name, protocols) + all_resources(protocols));
}

std::string Bank::all_resources(const Protocols& protocols) const {
  std::string text;
  for (const Database& database : databases_) text += entry(database.engine(), database.url(), protocols);
  return text;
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

std::size_t Bank::run_count() const {
  if (!protocols_.log_host) return run_files();
  return std::ranges::find(databases_, *protocols_.log_host, &Database::engine)
      ->query("SELECT id FROM flextx_runs")
      .size();
}

std::vector<std::string> Bank::leftovers() const {
  std::vector<std::string> left;
  const auto take = [&](const Client& client, const char* sql) {
    for (const auto& row : client.query(sql)) left.push_back(row.at(0));
  };
  for (const Database& database : databases_) {
    if (database.engine() == protocols_.log_host) {
      take(database.connect(),
           "SELECT id FROM flextx_runs UNION ALL SELECT id FROM flextx_log WHERE id NOT LIKE '%/identity/' "
           "AND id "
           "NOT LIKE '%/key/%' AND id NOT LIKE '%/expiry/%' AND id NOT LIKE '%/act/%' AND id NOT LIKE "
           "'%/keys/%' AND id NOT LIKE '%/ended/%'");
    } else if (protocols_.is_logical(database.engine())) {
      const Client client = database.connect();
      if (client.succeeds("SELECT id FROM flextx_steps LIMIT 0")) take(client, "SELECT id FROM flextx_steps");
    }
  }
  // The origin of a run counts only once the run's own row has gone.
  std::erase_if(left, [all = left](std::string id) {
    const std::string_view kind = "/origin/";
    const std::size_t at = id.find(kind);
    return at != std::string::npos && std::ranges::count(all, id.replace(at, kind.size(), "/run/")) > 0;
  });
  if (protocols_.log_host) return left;
  for (const auto& file : std::filesystem::directory_iterator(log_directory())) {
    const std::filesystem::path kind = file.path().extension();
    if (kind != ".id" && kind != ".act" && kind != ".keys" && kind != ".ended" && !file.is_directory())
      left.push_back(file.path().filename());
  }
  return left;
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
