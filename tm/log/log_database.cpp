#include "tm/log/log_database.hpp"

namespace flextx::tm {

namespace {

// A process that is stopped in a transaction would otherwise keep the log's rows locked against every host.
xa::Limits for_the_log(xa::Limits limits) {
  limits.serves_log = true;
  return limits;
}

}  // namespace

LogDatabase::LogDatabase(const ResourceSettings& resource, const xa::Limits& limits,
                         const std::string& manager, const Uuid& nonce)
    : resource_(resource, for_the_log(limits)), prefix_(manager + "/"), nonce_(nonce) {}

template <class Query>
auto LogDatabase::ask(Query query) try {
  const std::shared_ptr<RmConnection> connection = borrow();
  connection->refresh();
  connection->open();
  connection->database().log_tables().require_primary();
  return query(connection->database().log_tables());
} catch (const xa::Failure& failure) {
  throw std::runtime_error(explain(failure));
}

bool LogDatabase::has_tables() {
  return ask([](Tables& tables) { return tables.exist(); });
}

void LogDatabase::require_tables() {
  ask([](Tables& tables) { tables.require(); });
}

std::vector<LogDatabase::Tables::Record> LogDatabase::list(const std::string& prefix) {
  return ask([&](Tables& tables) { return tables.list(prefix, Tables::no_limit); });
}

std::optional<std::string> LogDatabase::find(const std::string& key) {
  auto found = ask([&](Tables& tables) { return tables.list(key, 1); });
  if (found.empty() || found.front().key != key) return std::nullopt;
  return std::move(found.front().body);
}

std::vector<LogDatabase::Tables::Incarnation> LogDatabase::incarnations(const std::string& prefix) {
  return ask([&](Tables& tables) { return tables.incarnations(prefix); });
}

bool LogDatabase::is_held(const Uuid& incarnation) {
  return ask([&](Tables& tables) { return tables.is_held(incarnation_key(incarnation)); });
}

std::string LogDatabase::explain(const std::exception& error) const {
  const std::string start = name() + ": ";
  return std::string_view(error.what()).starts_with(start) ? error.what() : start + error.what();
}

}  // namespace flextx::tm
