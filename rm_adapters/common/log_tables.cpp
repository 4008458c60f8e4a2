#include "rm_adapters/common/log_tables.hpp"

#include <algorithm>
#include <boost/crc.hpp>

#include "rm_adapters/common/sql_session.hpp"

namespace flextx::rm {
namespace {

std::string where_id_is(const std::string& key) { return " WHERE id = " + OwnTable::key(key); }

}  // namespace

LogTables::LogTables(SqlSession& database)
    : database_(database),
      body_(database.table_sql.body_column),
      log_(database, "flextx_log", body_ + " BYTES NOT NULL, looks BIGINT NOT NULL DEFAULT 0"),
      incarnations_(database, "flextx_runs",
                    "seized INTEGER NOT NULL DEFAULT 0, looks BIGINT NOT NULL DEFAULT 0") {}

std::int64_t LogTables::lock_of(const std::string& incarnation) {
  boost::crc_optimal<64, 0x42F0'E1EB'A9EA'3693> crc64;
  crc64.process_bytes(incarnation.data(), incarnation.size());
  return static_cast<std::int64_t>(crc64.checksum() >> 2U << 1U);
}

void LogTables::require() {
  log_.require();
  incarnations_.require();
}

std::vector<LogTables::Record> LogTables::list(const std::string& prefix, std::size_t limit) {
  Reply found = database_.ask("SELECT id, " + log_.as_hex(body_) + " FROM " + log_.name() + " WHERE " +
                              OwnTable::has_prefix(prefix) + " ORDER BY id" +
                              (limit == no_limit ? OwnTable::all_rows : " LIMIT " + std::to_string(limit)));
  std::vector<Record> records;
  records.reserve(found.rows.size());
  for (auto& row : found.rows) records.push_back({std::move(row[0]), OwnTable::from_hex(row[1])});
  return records;
}

std::vector<bool> LogTables::look_at(std::span<const std::int64_t> locks) {
  std::vector<bool> held = are_held(locks);
  if (held.size() != locks.size())
    throw unexpected_reply(std::to_string(held.size()) + " locks", std::to_string(locks.size()));
  return held;
}

std::vector<LogTables::Incarnation> LogTables::incarnations(const std::string& prefix) {
  const Reply found = database_.ask("SELECT id, seized FROM " + incarnations_.name() + " WHERE " +
                                    OwnTable::has_prefix(prefix) + OwnTable::all_rows);
  std::vector<Incarnation> all;
  if (found.rows.empty()) return all;
  std::vector<std::int64_t> locks;
  locks.reserve(found.rows.size());
  for (const auto& row : found.rows) locks.push_back(lock_of(row[0]));
  const std::vector<bool> held = look_at(locks);
  for (std::size_t i = 0; i < locks.size(); ++i)
    all.push_back({found.rows[i][0], require_number<int>(found.rows[i][1]) != 0, held[i]});
  return all;
}

std::vector<bool> LogTables::to_held(std::string_view digits) {
  std::vector<bool> held;
  for (const char& is_free : digits) held.push_back(!require_boolean({&is_free, 1}));
  return held;
}

// A server cannot work out the number of an incarnation's lock. So the statement probes the locks of the last
// census, and a second one is needed only when an incarnation has come or gone.
LogTables::Census LogTables::census_by(Probe probe, const std::string& incarnation_prefix,
                                       const std::string& record_prefix) {
  if (counted_locks_.empty()) counted_locks_ = {lock_of(held_)};
  Reply found = database_.ask("SELECT id, seized, '-' FROM " + incarnations_.name() + " WHERE " +
                              OwnTable::has_prefix(incarnation_prefix) + " UNION ALL SELECT id, 0, " +
                              log_.as_hex(body_) + " FROM " + log_.name() + " WHERE " +
                              OwnTable::has_prefix(record_prefix) + " UNION ALL SELECT '-', " +
                              probe(counted_locks_) + OwnTable::all_rows);
  std::ranges::sort(found.rows);
  Census all;
  std::vector<std::int64_t> locks;
  std::vector<bool> held;
  for (auto& row : found.rows) {
    const bool is_set = require_number<int>(row[1]) != 0;
    if (row[0].starts_with(incarnation_prefix)) {
      locks.push_back(lock_of(row[0]));
      all.incarnations.push_back({std::move(row[0]), is_set, false});
    } else if (row[0].starts_with(record_prefix)) {
      all.records.push_back({std::move(row[0]), OwnTable::from_hex(row[2])});
    } else {
      if (is_set) require_primary();
      held = to_held(row[2]);
    }
  }
  if (!locks.empty() && (locks != counted_locks_ || held.size() != locks.size())) held = look_at(locks);
  for (std::size_t i = 0; i < locks.size(); ++i) all.incarnations[i].is_held = held[i];
  counted_locks_ = std::move(locks);
  return all;
}

std::optional<std::string> LogTables::lock(const std::string& key) {
  if (database_.ask("UPDATE " + log_.name() + " SET looks = looks + 1" + where_id_is(key)).count == 0)
    return std::nullopt;
  const Reply found =
      database_.ask("SELECT " + log_.as_hex(body_) + " FROM " + log_.name() + where_id_is(key) + " LIMIT 1");
  return OwnTable::from_hex(only_value(found));
}

void LogTables::insert(std::span<const Record> records) {
  constexpr std::size_t longest_statement = std::size_t{1024} * 1024;  // unless one record is longer
  while (!records.empty()) {
    std::string sql = "INSERT INTO " + log_.name() + " (id, " + body_ + ") VALUES ";
    for (const char* start = "("; !records.empty() && sql.size() < longest_statement; start = ", (") {
      sql += start + OwnTable::key(records.front().key) + ", " + log_.bytes(records.front().body) + ")";
      records = records.subspan(1);
    }
    database_.ask(sql);
  }
}

// The shared lock on the incarnation's row, or SQLite's one lock for writers, holds off fencing.
void LogTables::add_as(const std::string& incarnation, std::span<const Record> records) {
  const Record& first = records.front();
  const Reply added =
      database_.ask("INSERT INTO " + log_.name() + " (id, " + body_ + ") SELECT " + OwnTable::key(first.key) +
                    ", " + log_.bytes(first.body) + " FROM " + incarnations_.name() +
                    where_id_is(incarnation) + " AND seized = 0" + database_.table_sql.share_lock);
  if (added.count != 1) throw xa::Failure(xa::Code::rm_error, fenced_incarnation);
  insert(records.subspan(1));
}

void LogTables::update(const Record& record) {
  database_.ask("UPDATE " + log_.name() + " SET " + body_ + " = " + log_.bytes(record.body) +
                where_id_is(record.key));
}

bool LogTables::erase(std::span<const std::string> keys) {
  std::int64_t count = 0;
  constexpr std::size_t keys_in_a_statement = 500;
  while (!keys.empty()) {
    const auto some = keys.first(std::min(keys.size(), keys_in_a_statement));
    count += database_.ask(log_.deletion(some)).count;
    keys = keys.subspan(some.size());
  }
  return count > 0;
}

// By their keys, since InnoDB would lock a range's neighbours as well.
void LogTables::erase_all(const std::string& prefix) {
  std::vector<std::string> keys;
  for (auto& row : database_
                       .ask("SELECT id FROM " + log_.name() + " WHERE " + OwnTable::has_prefix(prefix) +
                            OwnTable::all_rows)
                       .rows)
    keys.push_back(std::move(row.front()));
  erase(keys);
}

void LogTables::enrol(const std::string& incarnation) {
  database_.ask("INSERT INTO " + incarnations_.name() + " (id) VALUES (" + OwnTable::key(incarnation) + ")");
}

bool LogTables::hold(const std::string& incarnation) {
  const std::string touch =
      "UPDATE " + incarnations_.name() + " SET looks = looks + 1" + where_id_is(incarnation);
  if (database_.ask(touch + " AND seized = 0").count == 0) return false;
  take(lock_of(incarnation));
  held_ = incarnation;
  return true;
}

bool LogTables::fence(const std::string& incarnation) {
  const std::int64_t lock = lock_of(incarnation);
  database_.ask("UPDATE " + incarnations_.name() + " SET seized = 1, looks = looks + 1" +
                where_id_is(incarnation));
  if (held_ == incarnation) {
    release(lock);
    held_.clear();
  }
  if (is_held(incarnation)) return false;
  await_additions(lock);
  return true;
}

void LogTables::retire(const std::string& incarnation) {
  database_.ask(incarnations_.deletion({&incarnation, 1}));
}

}  // namespace flextx::rm
