#include "rm_adapters/sqlite/database.hpp"

#include <boost/algorithm/string/replace.hpp>
#include <charconv>
#include <climits>
#include <cmath>
#include <filesystem>
#include <functional>
#include <limits>
#include <map>

#include "base/process.hpp"
#include "rm_adapters/common/statement_checks.hpp"
#include "rm_adapters/common/url.hpp"
#include "rm_adapters/sqlite/comparisons.hpp"
#include "sql/sql_type.hpp"
#include "sql/uses.hpp"

namespace flextx::rm::sqlite {
namespace {

struct OpenFile {
  sqlite3_file* file;
  base::Birthplace birthplace;
};

// Guarded by base::fork_mutex().
std::map<sqlite3*, OpenFile>& open_files() {
  static auto* const files = new std::map<sqlite3*, OpenFile>;
  return *files;
}

// SQLite keeps one record of a file's locks for all connections in a process. After a fork that record claims
// locks that only the parent holds, and new connections would trust it. sqlite3_close would roll back the
// parent's transaction, so only the files are closed, and the connections are leaked.
void close_inherited_files() {
  const std::lock_guard lock(base::fork_mutex());
  std::erase_if(open_files(), [](const auto& entry) {
    const auto& [file, birthplace] = entry.second;
    if (!birthplace.inherited()) return false;
    if (file->pMethods == nullptr) return true;
    if (file->pMethods->iVersion >= 2 && file->pMethods->xShmUnmap != nullptr)
      file->pMethods->xShmUnmap(file, 0);
    file->pMethods->xClose(file);
    return true;
  });
}

Value read_value(sqlite3_stmt* statement, int column) {
  const auto size = [&] { return static_cast<std::size_t>(sqlite3_column_bytes(statement, column)); };
  switch (sqlite3_column_type(statement, column)) {
    case SQLITE_INTEGER: return sqlite3_column_int64(statement, column);
    case SQLITE_FLOAT: return sqlite3_column_double(statement, column);
    case SQLITE_TEXT: {
      const auto* const text = reinterpret_cast<const char*>(sqlite3_column_text(statement, column));
      return std::string(text, size());
    }
    case SQLITE_BLOB: {
      const auto* const bytes = static_cast<const std::byte*>(sqlite3_column_blob(statement, column));
      return Blob(bytes, bytes + size());
    }
    default: return nullptr;
  }
}

struct Binder {
  sqlite3_stmt* statement;
  int index;

  int operator()(std::nullptr_t) const { return sqlite3_bind_null(statement, index); }
  int operator()(std::int64_t integer) const { return sqlite3_bind_int64(statement, index, integer); }
  int operator()(double real) const { return sqlite3_bind_double(statement, index, real); }
  int operator()(const std::string& text) const {
    return sqlite3_bind_text64(statement, index, text.data(), text.size(), SQLITE_STATIC, SQLITE_UTF8);
  }
  int operator()(const Blob& blob) const {
    if (blob.empty()) return sqlite3_bind_zeroblob(statement, index, 0);
    return sqlite3_bind_blob64(statement, index, blob.data(), blob.size(), SQLITE_STATIC);
  }
};

[[noreturn]] void refuse(const std::string& reason) { throw xa::Failure(xa::Code::invalid, reason); }

// As SQLite would read it in a statement.
Value decimal_to_number(std::string_view text) {
  if (text.starts_with('+')) text.remove_prefix(1);
  std::int64_t integer = 0;
  const auto read = std::from_chars(text.begin(), text.end(), integer);
  if (read.ec == std::errc() && read.ptr == text.end()) return integer;
  double real = 0;
  if (std::from_chars(text.begin(), text.end(), real).ec != std::errc())
    refuse("a decimal is beyond the range of SQLite's numbers");
  return real;
}

// A number would lose its leading zeros, or its last digits.
bool looks_like_code(std::string_view numeral) {
  return sql::has_leading_zero(numeral) || (numeral.size() > std::numeric_limits<std::int64_t>::digits10 &&
                                            numeral.find('.') == std::string_view::npos);
}

// What to bind in place of a value, if not the value itself. A decimal stays text, and so keeps its digits,
// where a column decides its type. Compared with anything else, text would be greater than every number.
std::optional<Value> substitute(const Value& value, std::span<const Value* const> values,
                                const std::function<const sql::Use&()>& use,
                                const std::function<bool()>& meets_number) {
  using enum sql::Use::Place;
  if (sql::type_of(value) == sql::SqlType::declared) return sql::portable_text(value);
  if (sql::is_numeral(value)) {
    const bool is_decimal = sql::type_of(value) == sql::SqlType::decimal;
    if ((is_decimal && (use().place == compared || use().place == ordered || use().place == json)) ||
        use().place == operand || sql::is_among_numbers(use(), values) ||
        (use().place == compared && !looks_like_code(value.text()) && meets_number()))
      return decimal_to_number(value.text());
  }
  if (const auto* const real = std::get_if<double>(&value.variant()); real != nullptr && std::isnan(*real))
    refuse("a parameter is not a number, which SQLite would store as NULL; pass NULL if that is meant");
  return std::nullopt;
}

}  // namespace

SqlError::SqlError(sqlite3* database)
    : Failure(xa::Code::rm_error, sqlite3_errmsg(database),
              {(sqlite3_errcode(database) & 0xFF) == SQLITE_CONSTRAINT ? "23000" : "",
               sqlite3_extended_errcode(database)}),
      primary_code_(sqlite3_errcode(database) & 0xFF) {}

Statement::Statement(sqlite3* database, std::string_view sql) : database_(database) {
  if (sql.size() > INT_MAX) refuse("the statement exceeds 2 GiB");
  if (sql.empty()) return;
  sqlite3_stmt* statement = nullptr;
  const char* rest = nullptr;
  if (sqlite3_prepare_v2(database, sql.data(), static_cast<int>(sql.size()), &statement, &rest) !=
      SQLITE_OK) {
    throw SqlError(database);
  }
  handle_.reset(statement);
  rest_ = sql.substr(static_cast<std::size_t>(rest - sql.data()));
}

void Statement::bind(int index, const Value& value) {
  if (std::visit(Binder{handle(), index}, value.variant()) != SQLITE_OK) throw SqlError(database_);
}

bool Statement::step() {
  const int status = sqlite3_step(handle());
  if (status == SQLITE_ROW || status == SQLITE_DONE) return status == SQLITE_ROW;
  sqlite3_reset(handle());
  throw SqlError(database_);
}

Row Statement::row() const {
  Row values;
  const int count = sqlite3_column_count(handle());
  values.reserve(static_cast<std::size_t>(count));
  for (int column = 0; column < count; ++column) values.push_back(read_value(handle(), column));
  return values;
}

std::optional<Row> Statement::run(const Row& values) {
  int index = 0;
  for (const Value& value : values) bind(++index, value);
  std::optional<Row> first;
  while (step()) {
    if (!first) first = row();
  }
  sqlite3_reset(handle());
  return first;
}

Database::Database(const std::string& path, base::Duration lock_wait) {
  close_inherited_files();
  try {
    const int flags =
        SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_FULLMUTEX | SQLITE_OPEN_PRIVATECACHE;
    if (sqlite3_open_v2(path.c_str(), &handle_, flags, nullptr) != SQLITE_OK) throw SqlError(handle_);
    sqlite3_file* file = nullptr;
    sqlite3_file_control(handle_, "main", SQLITE_FCNTL_FILE_POINTER, static_cast<void*>(&file));
    if (const std::lock_guard lock(base::fork_mutex()); file != nullptr) open_files()[handle_] = {file};
    sqlite3_busy_timeout(handle_, static_cast<int>(lock_wait.count()));
    // With a rollback journal, FULL does not sync the removal of the journal, which is the commit.
    execute("PRAGMA synchronous = EXTRA");
  } catch (const SqlError& error) {
    close();
    throw xa::Failure(xa::Code::rm_failed, "cannot open " + path + ": " + error.what());
  }
}

Database::~Database() {
  if (!is_borrowed_) close();
}

void Database::close() {
  std::unique_lock lock(base::fork_mutex());
  open_files().erase(handle_);
  lock.unlock();
  sqlite3_close_v2(handle_);
}

void Database::execute(const std::string& sql) const {
  if (sqlite3_exec(handle_, sql.c_str(), nullptr, nullptr, nullptr) != SQLITE_OK) throw SqlError(handle_);
}

std::optional<Row> Database::first_row(std::string_view sql, const Row& values) const {
  return Statement(handle_, sql).run(values);
}

std::vector<Row> Database::rows(std::string_view sql, const Row& values) const {
  Statement statement(handle_, sql);
  int index = 0;
  for (const Value& value : values) statement.bind(++index, value);
  std::vector<Row> all;
  while (statement.step()) all.push_back(statement.row());
  return all;
}

bool Database::has_table(const char* name) const {
  return first_row("SELECT 1 FROM main.sqlite_schema WHERE type = 'table' AND name = ?", {name}).has_value();
}

std::string quote(std::string_view name) {
  return '"' + boost::replace_all_copy(std::string(name), "\"", "\"\"") + '"';
}

Result execute(sqlite3* database, std::string_view sql, const Parameters& parameters,
               const RowHandler* on_row) {
  require_no_nul(sql);
  constexpr sql::Dialect dialect{sql::Dialect::Family::sqlite, false};
  const sql::Placeholders found = sql::find_placeholders(sql, dialect);
  require_only_names(found);
  std::vector<std::optional<Value>> substitutes(found.names.size());
  Statement statement(database, found.sql);
  if (statement.handle() == nullptr) refuse("the statement is empty");
  if (Statement(database, statement.rest()).handle() != nullptr)
    refuse("execute takes one statement at a time");
  std::vector<const Value*> values(found.names.size());
  std::ranges::transform(found.names, values.begin(),
                         [&](const std::string& name) { return &require_parameter(parameters, name); });
  std::vector<sql::Use> uses;
  std::optional<Comparisons> comparisons;
  for (std::size_t i = 0; i < values.size(); ++i) {
    const Value& value = *values[i];
    const auto use = [&]() -> const sql::Use& {
      if (uses.empty()) uses = require_uses(found, dialect);
      return uses[i];
    };
    substitutes[i] = substitute(value, values, use, [&] {
      if (!comparisons) comparisons.emplace(database, found.sql, dialect);
      return comparisons->is_with_number(use().position);
    });
    statement.bind(static_cast<int>(i) + 1, substitutes[i] ? *substitutes[i] : value);
  }

  Result result;
  const sqlite3_int64 changes_before = sqlite3_total_changes64(database);
  // The first step may compile the statement again, with other columns.
  bool has_row = statement.step();
  for (int column = 0; column < sqlite3_column_count(statement.handle()); ++column)
    result.columns.emplace_back(sqlite3_column_name(statement.handle(), column));
  std::int64_t rows = 0;
  for (; has_row; has_row = statement.step(), ++rows) {
    Row row = statement.row();
    on_row != nullptr ? (*on_row)({result.columns, row}) : result.rows.push_back(std::move(row));
  }
  // sqlite3_changes keeps the count of an earlier statement if this one is not of a kind that changes rows.
  const bool changed = sqlite3_total_changes64(database) != changes_before;
  result.row_count = !result.columns.empty() ? rows : (changed ? sqlite3_changes64(database) : 0);
  return result;
}

Address::Address(const std::string& url) {
  const Url parts = Url::parse_file(url);
  if (parts.scheme != "sqlite" || parts.path.empty())
    bad_url("the URL names no file; write sqlite:path/to/file.db");
  if (parts.path == ":memory:") bad_url("a database in memory cannot survive a crash; name a file");
  parts.allow_options({"foreign_keys", "journal_mode"});
  path = std::filesystem::absolute(parts.path);
  foreign_keys = parts.option("foreign_keys", {"on", "off"});
  journal_mode = parts.option("journal_mode", {"wal", "delete"});
}

void Address::apply_options(const Database& database, base::Duration lock_wait) const {
  if (!foreign_keys.empty()) database.execute("PRAGMA foreign_keys = " + foreign_keys);
  // A change of mode does not wait for its lock, and would fail when processes start together.
  for (const base::Instant deadline = base::deadline_in(lock_wait); !journal_mode.empty();) {
    try {
      return database.execute("PRAGMA journal_mode = " + journal_mode);
    } catch (const SqlError& error) {
      if (error.primary_code() != SQLITE_BUSY || base::has_passed(deadline)) throw;
      base::system_clock().sleep(std::chrono::milliseconds(1));
    }
  }
}

}  // namespace flextx::rm::sqlite
