#include "tm/log/log_database.hpp"

namespace flextx::tm {

template <class Query>
auto LogDatabase::ask(Query query) try {
  const std::shared_ptr<Link> link = borrow();
  link->refresh();
  link->open();
  return query(link->extension()->log_tables());
} catch (const xa::Failure& failure) {
  throw std::runtime_error(explain(failure));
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

std::vector<LogDatabase::Tables::Run> LogDatabase::runs(const std::string& prefix) {
  return ask([&](Tables& tables) { return tables.runs(prefix); });
}

std::string LogDatabase::explain(const std::exception& error) const {
  const std::string start = name() + ": ";
  return std::string_view(error.what()).starts_with(start) ? error.what() : start + error.what();
}

}  // namespace flextx::tm
