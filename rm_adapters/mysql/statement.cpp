#include "rm_adapters/mysql/statement.hpp"

#include <mysql.h>
#include <mysqld_error.h>

#include <algorithm>
#include <array>

#include "base/text.hpp"
#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/common/statement_checks.hpp"
#include "sql/sql_type.hpp"
#include "sql/uses.hpp"

namespace flextx::rm::mysql {
namespace {

// Receives one column of each row of a result.
class Column {
 public:
  explicit Column(const MYSQL_FIELD& field);

  // For a prepared statement, which fetches each row into this.
  MYSQL_BIND binding();
  // Whether the value is too long for that. whole_value() then fetches it into a string or a blob of its own.
  bool is_cut_short() const { return is_null_ == 0 && !is_number() && length_ >= bytes_.size(); }
  Value value() const;
  // Empty if the library fails.
  std::optional<Value> whole_value(MYSQL_STMT* statement, unsigned index) const;

  // For any other, whose cells are text. Null is NULL.
  Value value(const char* cell, std::size_t size) const;

 private:
  using Flag = std::remove_pointer_t<decltype(MYSQL_BIND::is_null)>;

  bool is_number() const { return fetched_ == MYSQL_TYPE_LONGLONG || fetched_ == MYSQL_TYPE_DOUBLE; }
  Value whole_number(std::int64_t bits) const;
  Value typed(Blob blob) const;
  Value typed(std::string text) const;

  enum_field_types declared_;
  enum_field_types fetched_;
  bool is_unsigned_;
  Flag is_null_{};
  unsigned long length_ = 0;
  std::int64_t integer_ = 0;
  double real_ = 0;
  std::string bytes_;
};

constexpr unsigned binary_charset = 63;
constexpr unsigned vector_type = 242;  // which only the newer client libraries have a name for
constexpr std::size_t room_for_a_value = 1024;

enum_field_types type_to_fetch(const MYSQL_FIELD& field) {
  switch (field.type) {
    case MYSQL_TYPE_TINY:
    case MYSQL_TYPE_SHORT:
    case MYSQL_TYPE_INT24:
    case MYSQL_TYPE_LONG:
    case MYSQL_TYPE_LONGLONG:
    case MYSQL_TYPE_YEAR: return MYSQL_TYPE_LONGLONG;
    case MYSQL_TYPE_FLOAT:
    case MYSQL_TYPE_DOUBLE: return MYSQL_TYPE_DOUBLE;
    default: {
      // Decimals and dates claim the binary character set too, and are text.
      const bool is_string = field.type >= MYSQL_TYPE_TINY_BLOB || field.type == MYSQL_TYPE_VARCHAR ||
                             field.type == MYSQL_TYPE_BIT || static_cast<unsigned>(field.type) == vector_type;
      return is_string && field.charsetnr == binary_charset ? MYSQL_TYPE_BLOB : MYSQL_TYPE_STRING;
    }
  }
}

Column::Column(const MYSQL_FIELD& field)
    : declared_(field.type),
      fetched_(type_to_fetch(field)),
      is_unsigned_((field.flags & UNSIGNED_FLAG) != 0),
      bytes_(room_for_a_value, '\0') {}

MYSQL_BIND Column::binding() {
  MYSQL_BIND bind{};
  bind.buffer_type = fetched_;
  bind.buffer = bytes_.data();
  bind.buffer_length = bytes_.size();
  if (fetched_ == MYSQL_TYPE_LONGLONG) bind.buffer = &integer_;
  if (fetched_ == MYSQL_TYPE_DOUBLE) bind.buffer = &real_;
  bind.is_unsigned = static_cast<Flag>(is_unsigned_);
  bind.is_null = &is_null_;
  bind.length = &length_;
  return bind;
}

Value Column::whole_number(std::int64_t bits) const {
  if (!is_unsigned_ || bits >= 0) return bits;
  return Decimal(std::to_string(static_cast<std::uint64_t>(bits)));
}

Value Column::value() const {
  if (is_null_ != 0) return nullptr;
  if (fetched_ == MYSQL_TYPE_DOUBLE) return real_;
  return fetched_ == MYSQL_TYPE_LONGLONG ? whole_number(integer_) : value(bytes_.data(), length_);
}

Value Column::value(const char* cell, std::size_t size) const {
  if (cell == nullptr) return nullptr;
  const std::string_view text(cell, size);
  if (fetched_ == MYSQL_TYPE_DOUBLE) return require_number<double>(text);
  if (fetched_ == MYSQL_TYPE_LONGLONG)
    return whole_number(is_unsigned_ ? static_cast<std::int64_t>(require_number<std::uint64_t>(text))
                                     : require_number<std::int64_t>(text));
  const auto* const bytes = reinterpret_cast<const std::byte*>(cell);
  return fetched_ == MYSQL_TYPE_BLOB ? typed(Blob(bytes, bytes + size)) : typed(std::string(text));
}

std::optional<Value> Column::whole_value(MYSQL_STMT* statement, unsigned index) const {
  const auto fetch = [&](auto whole) -> std::optional<Value> {
    whole.resize(length_);
    unsigned long length = 0;
    MYSQL_BIND bind{};
    bind.buffer_type = fetched_;
    bind.buffer = whole.data();
    bind.buffer_length = whole.size();
    bind.length = &length;
    if (mysql_stmt_fetch_column(statement, &bind, index, 0) != 0 || length != whole.size())
      return std::nullopt;
    return typed(std::move(whole));
  };
  return fetched_ == MYSQL_TYPE_BLOB ? fetch(Blob()) : fetch(std::string());
}

Value Column::typed(Blob blob) const {
  return sql::with_type(std::move(blob),
                        declared_ == MYSQL_TYPE_BIT ? sql::SqlType::bits : sql::SqlType::plain);
}

Value Column::typed(std::string text) const {
  using enum sql::SqlType;
  if (declared_ == MYSQL_TYPE_DATETIME) return sql::with_type(std::move(text), plain, TimeZone::unmarked());
  sql::SqlType type = text.empty() ? empty_text : plain;
  if (declared_ == MYSQL_TYPE_NEWDECIMAL) type = decimal;
  if (declared_ == MYSQL_TYPE_TIMESTAMP) type = timestamp;
  if (declared_ == MYSQL_TYPE_JSON) type = json;
  return sql::with_type(std::move(text), type);
}

using ResultSet = std::unique_ptr<MYSQL_RES, decltype(&mysql_free_result)>;

constexpr std::size_t most_kept = 32;
constexpr std::size_t longest_change = std::size_t{16} * 1024;
constexpr unsigned order_not_in_select = 3065;  // only MySQL has this error

// A statement's failure, with the server's number for it.
class Refusal : public xa::Failure {
 public:
  Refusal(unsigned error, const char* state, std::string message)
      : Failure(classify(error, state, std::move(message))), error_(error) {}

  // An expression has to be repeated exactly: in GROUP BY, or in ORDER BY after DISTINCT.
  bool is_about_grouping() const {
    return error_ == ER_WRONG_FIELD_WITH_GROUP || error_ == order_not_in_select;
  }
  bool cannot_be_prepared() const { return error_ == ER_UNSUPPORTED_PS; }
  bool is_empty() const { return error_ == ER_EMPTY_QUERY; }

 private:
  static xa::Failure classify(unsigned error, const char* state, std::string message) {
    // A truncated, missing or ill-formed value, and MySQL's failed CHECK: their SQLSTATE does not tell.
    constexpr std::array<unsigned, 4> bad_data{1265, 1364, 1366, 3819};
    const xa::DatabaseError cause{state, static_cast<int>(error)};
    if (std::ranges::count(bad_data, error) > 0) return {xa::Code::rb_integrity, message, cause};
    if (const auto conflict = conflict_code(error)) return {*conflict, message, cause};
    if (error == ER_XAER_RMFAIL)
      message +=
          "; MySQL and MariaDB cannot run DDL atomically, as PostgreSQL can; run DDL, and all else that "
          "would commit, outside flextx";
    return statement_failure(state, message, cause.number);
  }

  unsigned error_;
};

// The other engines count a row that an UPDATE matched and left as it was. This one tells that only in a
// sentence, of which it is the first number in every language.
std::int64_t matched_rows(MYSQL* connection, const sql::Placeholders& statement, std::int64_t changed) {
  const char* const info = mysql_info(connection);
  const std::string_view text = info != nullptr ? info : "";
  const std::size_t number = text.find_first_of("0123456789");
  if (number == std::string_view::npos || statement.has_word(0, {"insert", "replace"})) return changed;
  const bool updates =
      statement.has_word(0, {"update"}) ||
      sql::first_keyword(statement, dialect_of(connection),
                         {"update", "insert", "replace", "load", "create", "alter"}) == "update" ||
      // Nothing else tells what EXECUTE has run.
      (statement.has_word(0, {"execute"}) && text.starts_with("Rows matched: "));
  return updates ? parse_number<std::int64_t>(text.substr(number)) : changed;
}

// From the reply to a statement that returns no rows.
Result result_of_change(MYSQL* connection, const sql::Placeholders& statement) {
  Result result{
      {},
      {},
      matched_rows(connection, statement, static_cast<std::int64_t>(mysql_affected_rows(connection)))};
  // A row that an upsert has changed counts as two.
  if (const auto key = mysql_insert_id(connection);
      key != 0 && key <= INT64_MAX && result.row_count == 1 && statement.has_word(0, {"insert", "replace"}))
    result.generated_key = static_cast<std::int64_t>(key);
  return result;
}

std::vector<Column> read_columns(MYSQL_RES* fields, Result& result) {
  std::vector<Column> columns;
  while (const MYSQL_FIELD* field = mysql_fetch_field(fields)) {
    result.columns.emplace_back(field->name);
    columns.emplace_back(*field);
  }
  return columns;
}

// For what the server cannot prepare.
Result run_as_text(MYSQL* connection, const sql::Placeholders& statement) {
  const auto check = [connection](bool is_good) {
    if (!is_good) throw Refusal(mysql_errno(connection), mysql_sqlstate(connection), mysql_error(connection));
  };
  const auto read_rows = [&] {
    const ResultSet set(mysql_store_result(connection), mysql_free_result);
    check(set != nullptr);
    Result result;
    const std::vector<Column> columns = read_columns(set.get(), result);
    for (; const MYSQL_ROW cells = mysql_fetch_row(set.get()); ++result.row_count) {
      Row& row = result.rows.emplace_back();
      for (std::size_t i = 0; i < columns.size(); ++i)
        row.push_back(columns[i].value(cells[i], mysql_fetch_lengths(set.get())[i]));
    }
    return result;
  };
  check(mysql_real_query(connection, statement.sql.data(), statement.sql.size()) == 0);
  Result result = mysql_field_count(connection) > 0 ? read_rows() : result_of_change(connection, statement);
  while (mysql_more_results(connection) != 0) {
    check(mysql_next_result(connection) <= 0);
    if (mysql_field_count(connection) > 0) result.more.push_back(read_rows());
  }
  return result;
}

TimeZone::Ask asker(Connection& connection) {
  return [&connection](const std::string& sql) {
    return run_as_text(connection.handle(), {sql, {}, {}}).rows.at(0).at(0);
  };
}

// A prepared statement keeps the database and the SQL mode that it was made under.
bool may_change_session(const sql::Placeholders& statement) {
  return statement.opening.empty() || statement.has_word(0, {"use", "set", "execute"}) ||
         statement.sql.find("/*!") != std::string::npos || statement.sql.find("/*M!") != std::string::npos;
}

}  // namespace

sql::Dialect dialect_of(MYSQL* connection) {
  constexpr unsigned ansi_quotes = 1U << 15;  // MariaDB's flag; MySQL never sets it
  return {sql::Dialect::Family::mysql, (connection->server_status & SERVER_STATUS_NO_BACKSLASH_ESCAPES) == 0,
          (connection->server_status & ansi_quotes) != 0};
}

class Statement {
 public:
  Statement(MYSQL* connection, const std::string& sql)
      : connection_(connection), handle_(mysql_stmt_init(connection_), mysql_stmt_close) {
    if (!handle_) throw std::bad_alloc();

    check(mysql_stmt_prepare(get(), sql.data(), sql.size()));
  }

  using RowSink = std::function<void(const std::vector<std::string>& columns, Row& row)>;

  Result run(const sql::Placeholders& written, std::vector<MYSQL_BIND>& inputs, const RowSink& sink) {
    if (mysql_stmt_param_count(get()) != inputs.size()) {
      throw xa::Failure(xa::Code::invalid,
                        "the statement has a ? placeholder, or one in a comment; write parameters as :name");
    }
    if (!inputs.empty()) check(mysql_stmt_bind_param(get(), inputs.data()));
    check(mysql_stmt_execute(get()));
    Result result = returns_rows() ? read_rows(sink) : result_of_change(connection_, written);
    // A procedure sends a status after its rows, and may fail there.
    while (mysql_more_results(connection_) != 0) {
      mysql_stmt_free_result(get());
      check(std::max(mysql_stmt_next_result(get()), 0));
      if (returns_rows()) result.more.push_back(read_rows(nullptr));
    }
    return result;
  }

  // Nothing unless it takes these inputs and returns no rows.
  std::optional<std::string> to_command(std::span<const MYSQL_BIND> inputs) const {
    if (returns_rows() || mysql_stmt_param_count(get()) != inputs.size()) return std::nullopt;
    return wire::execute_command(static_cast<std::uint32_t>(get()->stmt_id), inputs);
  }

  bool returns_timestamps() const {
    if (!returns_rows()) return false;
    const ResultSet set(mysql_stmt_result_metadata(get()), mysql_free_result);
    const auto has_zone = [](const MYSQL_FIELD& field) {
      return field.type == MYSQL_TYPE_TIMESTAMP || field.type == MYSQL_TYPE_DATETIME;
    };
    return set && std::ranges::any_of(std::span(mysql_fetch_fields(set.get()), mysql_num_fields(set.get())),
                                      has_zone);
  }

 private:
  MYSQL_STMT* get() const { return handle_.get(); }
  bool returns_rows() const { return mysql_stmt_field_count(get()) > 0; }

  Result read_rows(const RowSink& sink) {
    if (!sink) check(mysql_stmt_store_result(get()));
    const ResultSet fields(mysql_stmt_result_metadata(get()), mysql_free_result);
    Result result;
    std::vector<Column> columns = read_columns(fields.get(), result);
    std::vector<MYSQL_BIND> outputs;
    outputs.reserve(columns.size());
    for (Column& column : columns) outputs.push_back(column.binding());
    check(mysql_stmt_bind_result(get(), outputs.data()));
    for (int status = 0; (status = mysql_stmt_fetch(get())) != MYSQL_NO_DATA; ++result.row_count) {
      if (status != MYSQL_DATA_TRUNCATED || std::ranges::none_of(columns, &Column::is_cut_short))
        check(status);
      Row row = read_row(columns);
      sink ? sink(result.columns, row) : result.rows.push_back(std::move(row));
    }
    return result;
  }

  Row read_row(const std::vector<Column>& columns) const {
    Row row;
    row.reserve(columns.size());
    for (unsigned index = 0; const Column& column : columns) {
      std::optional<Value> value =
          column.is_cut_short() ? column.whole_value(get(), index) : std::optional(column.value());
      if (!value) cut_short();
      row.push_back(std::move(*value));
      ++index;
    }
    return row;
  }

  [[noreturn]] static void cut_short() {
    throw xa::Failure(xa::Code::rm_error, "a value in the result was cut short");
  }

  void check(int status) const {
    if (status == 0) return;
    if (status == MYSQL_DATA_TRUNCATED) cut_short();
    // Connector/C leaves an error between two rows on the connection.
    if (mysql_stmt_errno(get()) == 0)
      throw Refusal(mysql_errno(connection_), mysql_sqlstate(connection_), mysql_error(connection_));
    throw Refusal(mysql_stmt_errno(get()), mysql_stmt_sqlstate(get()), mysql_stmt_error(get()));
  }

  MYSQL* connection_;
  std::unique_ptr<MYSQL_STMT, decltype(&mysql_stmt_close)> handle_;
};

Result Statements::execute(Connection& to, bool is_private, std::string_view sql,
                           const Parameters& parameters, const RowHandler* on_row) {
  require_no_nul(sql);
  const sql::Placeholders found = sql::find_placeholders(sql, dialect_of(to.handle()));
  // An attempt to prepare these would replace the warnings that they ask for.
  const bool asks_for_warnings =
      (found.has_word(0, {"show"}) && found.has_word(1, {"warnings", "errors", "count"})) ||
      found.has_word(0, {"get"});
  if (found.names.empty() && (asks_for_warnings || found.has_word(0, {"savepoint", "release", "rollback"})))
    return run_as_text(to.handle(), found);

  const bool changes_session = may_change_session(found);
  if (!is_private || kept_.size() >= most_kept || changes_session) forget();
  const std::optional<Parameters> converted = time_zone_.convert(asker(to), found.names, parameters);
  // A procedure may set the time zone, and then fail.
  if (changes_session || found.has_word(0, {"call", "begin"})) time_zone_.forget();
  // MySQL converts a parameter to the type that its column had at the prepare, even after an ALTER TABLE.
  const bool may_keep = is_private && !changes_session && (to.is_mariadb() || found.names.empty());
  // Only a stored result says for certain whether another follows it.
  const bool streams = found.has_word(0, {"select", "with", "table", "values"});
  Result result = run(to, may_keep, found, converted ? *converted : parameters, streams ? on_row : nullptr);
  time_zone_.mark(asker(to), result);
  return result;
}

std::optional<Change> Statements::to_change(Connection& to, bool is_private, std::string_view sql,
                                            const Parameters& parameters) {
  if (sql.size() > longest_change || sql.find('\0') != std::string_view::npos) return std::nullopt;
  const sql::Dialect dialect = dialect_of(to.handle());
  sql::Placeholders found = sql::find_placeholders(sql, dialect);
  if (!found.has_word(0, {"insert", "update", "delete", "replace"}) || found.has_others ||
      sql.find(';') != std::string_view::npos || may_change_session(found) ||
      base::mentions(sql, "returning"))
    return std::nullopt;

  const std::optional<Parameters> converted = time_zone_.convert(asker(to), found.names, parameters);
  // MySQL would prepare it anew for each flight. A LIMIT or a window takes no number in brackets.
  const bool prefers_text =
      !to.is_mariadb() && !base::mentions(sql, "limit") && !base::mentions(sql, "select");
  Bindings bound(to, found, dialect, converted ? *converted : parameters,
                 prefers_text ? Bindings::Form::integers_written_out : Bindings::Form::bound);
  const std::size_t size = std::max(bound.sql().size() + 1, bound.size());
  to.require_fits(size);
  if (size > longest_change) return std::nullopt;
  if (bound.inputs().empty()) return Change{wire::query_command(bound.sql()), std::move(found)};

  if (!is_private || kept_.size() >= most_kept) kept_.clear();
  Prepared& prepared = is_private && to.is_mariadb() ? kept_ : unkept_;
  std::pair key(bound.sql(), bound.types());
  auto statement = prepared.find(key);
  if (statement == prepared.end())
    statement = prepared.emplace(std::move(key), std::make_shared<Statement>(to.handle(), bound.sql())).first;
  std::optional<std::string> command = statement->second->to_command(bound.inputs());
  if (command) return Change{*std::move(command), std::move(found), statement->second};
  prepared.erase(statement);
  return std::nullopt;
}

Result read_change(MYSQL* connection, const Change& change) {
  if (const unsigned error = mysql_errno(connection); error != 0)
    throw Refusal(error, mysql_sqlstate(connection), mysql_error(connection));
  return result_of_change(connection, change.written);
}

Result Statements::run(Connection& to, bool may_keep, const sql::Placeholders& found,
                       const Parameters& parameters, const RowHandler* on_row) {
  Statement::RowSink sink;
  if (on_row != nullptr) {
    sink = [&, ask = asker(to)](const std::vector<std::string>& columns, Row& row) {
      time_zone_.mark(ask, row);
      (*on_row)({columns, row});
    };
    time_zone_.learn(asker(to));  // the connection takes no question between two rows
  }
  MYSQL* const connection = to.handle();
  const sql::Dialect dialect = dialect_of(connection);
  Bindings bound(to, found, dialect, parameters);
  to.require_fits(std::max(bound.sql().size() + 1, bound.size()));
  // One that fails is not put back.
  std::pair key(bound.sql(), bound.types());
  auto kept = kept_.extract(key);
  std::shared_ptr<Statement> statement;
  try {
    statement = kept ? kept.mapped() : std::make_shared<Statement>(connection, bound.sql());
  } catch (const Refusal& refusal) {
    const bool is_skipped_comment = refusal.is_empty() && found.sql.find("/*") != std::string::npos;
    if (found.names.empty() && !found.has_word(0, {"xa"}) &&
        (refusal.cannot_be_prepared() || is_skipped_comment))
      return run_as_text(connection, found);
    if (!refusal.is_about_grouping()) throw;
    Bindings spelt(to, found, dialect, parameters, Bindings::Form::repeats_written_out);
    return Statement(connection, spelt.sql()).run(found, spelt.inputs(), sink);
  }
  // Afterwards, the question would change what FOUND_ROWS() tells of this statement.
  if (statement->returns_timestamps()) time_zone_.learn(asker(to));
  to.vouch(!kept.empty());
  Result result = statement->run(found, bound.inputs(), sink);
  if (kept) {
    kept_.insert(std::move(kept));
  } else if (may_keep && result.columns.empty() &&
             found.has_word(0, {"insert", "update", "delete", "replace"})) {
    kept_.emplace(std::move(key), statement);
  }
  return result;
}

}  // namespace flextx::rm::mysql
