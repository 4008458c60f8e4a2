#include "tests/simulation/world/table_client.hpp"

#include <algorithm>

namespace flextx::test {
namespace {

void require_that(bool condition, const char* failure) {
  if (!condition) throw xa::Failure(xa::Code::rm_error, failure);
}

}  // namespace

// The end of a connection may not have reached the client yet.
bool TableClient::holds_incarnation() {
  return held_on_ != nullptr && held_on_->client_open &&
         (held_on_->server_open || env_.strikes(Event::unnoticed_loss));
}

std::vector<TableClient::Record> TableClient::list(const std::string& prefix, std::size_t limit) {
  std::vector<Record> found;
  line_.insist([&] {
    const auto& rows = tables_.rows();
    for (auto row = rows.lower_bound(prefix); row != rows.end() && row->first.starts_with(prefix); ++row) {
      if (limit == no_limit || found.size() < limit) found.push_back({row->first, row->second});
    }
    return true;
  });
  return found;
}

std::vector<TableClient::Incarnation> TableClient::incarnations(const std::string& prefix) {
  std::vector<Incarnation> found;
  for (const auto& [key, body] : list(prefix, no_limit))
    found.push_back({key, body == Tables::fenced, false});
  line_.insist([&] {
    for (Incarnation& incarnation : found) incarnation.is_held = tables_.holder(incarnation.key) != nullptr;
    return true;
  });
  return found;
}

bool TableClient::is_held(const std::string& incarnation) {
  bool held = false;
  line_.insist([&] {
    held = tables_.holder(incarnation) != nullptr;
    return true;
  });
  return held;
}

// A row that has not been committed is waited for on MariaDB, and is not seen on PostgreSQL.
std::optional<std::string> TableClient::lock(const std::string& key) {
  Tables::Body body;
  line_.insist([&] {
    body = tables_.read(&line_.branch(), key);
    return (!body && server_.dialect() == Dialect::postgres) || tables_.lock(line_.branch(), key);
  });
  line_.branch().has_touched_row |= body.has_value();
  return body;
}

void TableClient::add(const Record& record) {
  if (!line_.branch().markers.empty() && record.key.find("/journal/") != std::string::npos)
    env_.count(Event::plan_attached);
  bool is_taken = false;
  line_.insist([&] {
    if (!tables_.lock(line_.branch(), record.key)) return false;
    is_taken = tables_.read(&line_.branch(), record.key).has_value();
    if (!is_taken) tables_.write(line_.branch(), record.key, record.body);
    return true;
  });
  require_that(!is_taken, "the key is taken");
}

void TableClient::pass_barrier() {
  const auto passes = [this] { return tables_.share(line_.branch(), Tables::log_barrier); };
  if (env_.bug == Bug::skips_barrier || passes()) return;
  env_.count(Event::addition_held);
  line_.insist(passes);
}

void TableClient::add_as(const std::string& incarnation, std::span<const Record> records) {
  pass_barrier();
  bool is_alive = false;
  line_.insist([&] {
    is_alive = server_.dialect() == Dialect::postgres ? tables_.holder(incarnation) != nullptr
                                                      : tables_.read(nullptr, incarnation) == Tables::alive;
    return tables_.share(line_.branch(), incarnation);
  });
  if (!is_alive) env_.count(Event::refused_addition);
  require_that(is_alive, "the run has been seized");
  for (const Record& record : records) add(record);
}

void TableClient::add_at_commit(const std::string& incarnation, std::span<const Record> records) {
  if (server_.dialect() != Dialect::postgres) return add_as(incarnation, records);
  pass_barrier();
  tables_.defer(line_.branch(), incarnation, records);
}

void TableClient::update(const Record& record) {
  if (lock(record.key)) tables_.write(line_.branch(), record.key, record.body);
}

bool TableClient::erase(std::span<const std::string> keys) {
  bool has_erased = false;
  line_.insist([&] {
    return std::ranges::all_of(keys, [&](const std::string& key) {
      if (!tables_.read(&line_.branch(), key)) return true;
      if (!tables_.lock(line_.branch(), key)) return false;
      tables_.write(line_.branch(), key, std::nullopt);
      return has_erased = true;
    });
  });
  return has_erased;
}

void TableClient::erase_all(const std::string& prefix) {
  std::vector<std::string> keys;
  for (Record& record : list(prefix, no_limit)) keys.push_back(std::move(record.key));
  erase(keys);
}

bool TableClient::hold(const std::string& incarnation) {
  if (lock(incarnation) != Tables::alive) return false;
  if (held_on_ != nullptr && tables_.rows().contains(incarnation)) env_.count(Event::run_resumed);
  line_.insist([&] {
    if (tables_.holder(incarnation) != nullptr) return false;
    tables_.hold(incarnation, line_.connection());
    return true;
  });
  held_on_ = line_.connection();
  return true;
}

bool TableClient::fence(const std::string& incarnation) {
  update({incarnation, Tables::fenced});
  bool is_free = false;
  line_.insist([&] {
    if (tables_.holder(incarnation) == line_.connection()) tables_.hold(incarnation, nullptr);
    is_free = tables_.holder(incarnation) == nullptr;
    return true;
  });
  return is_free;
}

}  // namespace flextx::test
