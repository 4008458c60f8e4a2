#pragma once

#include <flextx/flextx.hpp>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {

inline const std::vector<Engine> server_engines{Engine::postgres, Engine::mysql};

// The bank's configuration with more keys for each of its resources.
inline Configuration with_keys(const Bank& bank, const Parameters& keys) {
  Configuration configuration = Configuration::from_file(bank.config());
  for (const Database& database : bank.databases()) {
    for (const auto& [key, value] : keys)
      configuration.set("resources." + to_string(database.engine()) + "." + key, value);
  }
  return configuration;
}

inline void deposit_everywhere(const Bank& bank, Transaction& tx, int amount, int account = 1) {
  for (const Database& database : bank.databases())
    tx.execute(to_string(database.engine()), Bank::deposit_sql(amount, account));
}

inline void enlist_own(Transaction& tx, Engine engine, const Client& own) {
  if (engine == Engine::postgres) return tx.enlist("postgres", static_cast<PGconn*>(own.handle()));
  if (engine == Engine::mysql) return tx.enlist("mysql", static_cast<MYSQL*>(own.handle()));
  tx.enlist("sqlite", static_cast<sqlite3*>(own.handle()));
}

inline Client handle_of(Transaction& tx, Engine engine) {
  if (engine == Engine::postgres) return {engine, tx.postgres("postgres")};
  if (engine == Engine::mysql) return {engine, tx.mysql("mysql")};
  return {engine, tx.sqlite("sqlite")};
}

// The exception itself, since a copy lacks its details.
template <class Exception>
const Exception& thrown_by(const std::function<void()>& work) {
  thread_local std::exception_ptr kept;
  try {
    work();
  } catch (const Exception& error) {
    kept = std::current_exception();
    return error;
  }
  throw std::logic_error("nothing was thrown");
}

inline std::int64_t figure(Manager& manager, const std::string& metric, Engine engine) {
  const std::string text = manager.metrics();
  const std::size_t line = text.find("\nflextx_" + metric + "{");
  const std::string label = "resource=\"" + to_string(engine) + "\"} ";
  return std::stoll(text.substr(text.find(label, line) + label.size()));
}

}  // namespace flextx::test
