#include "tm/logical/script.hpp"

#include <boost/algorithm/hex.hpp>
#include <charconv>

#include "base/text.hpp"
#include "tm/log/archive.hpp"
#include "xa/code.hpp"

namespace flextx::tm {

namespace codec {

template <class Archive, Is<Script::Statement> Statement>
void fields(Archive& archive, Statement& statement) {
  archive(statement.sql, statement.parameters, statement.row_count);
}

}  // namespace codec

namespace {

constexpr std::size_t size_of_a_number = 16;  // or of a length, with room to spare
constexpr std::size_t longest_description = 4096;

struct Size {
  std::size_t operator()(const std::string& text) const { return text.size(); }
  std::size_t operator()(const Blob& blob) const { return blob.size(); }
  std::size_t operator()(const auto& /*number*/) const { return 0; }
};

struct Literal {
  std::string operator()(std::nullptr_t) const { return "NULL"; }
  std::string operator()(const std::string& text) const { return "'" + text + "'"; }
  std::string operator()(const Blob& blob) const {
    return "x" + (*this)(boost::algorithm::hex(
                     std::string(reinterpret_cast<const char*>(blob.data()), blob.size())));
  }
  std::string operator()(const auto& number) const {
    std::array<char, 32> digits{};
    return {digits.data(), std::to_chars(digits.begin(), digits.end(), number).ptr};
  }
};

// A deferred check waits for locks after the gate, where all are taken to be held.
bool sets_constraints(std::string_view sql) {
  if (!base::mentions(sql, "constraints")) return false;
  const sql::Placeholders statement = sql::find_placeholders(sql, sql::Dialect::standard());
  return statement.has_word(0, {"set"}) && statement.has_word(1, {"constraints"});
}

[[noreturn]] void refuse_deferral() {
  throw xa::Failure(xa::Code::invalid, "with the logical log, every constraint is checked at once");
}

bool only_asks(std::string_view sql) {
  const sql::Placeholders statement = sql::find_placeholders(sql, sql::Dialect::standard());
  const auto mentions = [&](const char* word) { return base::mentions(statement.sql, word); };
  if (statement.has_word(0, {"with"}))
    return std::ranges::none_of(std::array{"insert", "update", "delete", "merge"}, mentions);
  return statement.has_word(0, {"select", "show", "table", "values", "explain"});
}

}  // namespace

Script::Script(std::string_view bytes) { codec::Reader::read_with_types(bytes, time_taken_, statements_); }

std::string Script::encode() const { return codec::Writer()(time_taken_, statements_).take(); }

Result Script::run(xa::SqlDatabase& database, base::Clock& clock, std::string_view sql,
                   const Parameters& parameters, const RowHandler* on_row) {
  if (sets_constraints(sql)) refuse_deferral();
  const base::Instant start = clock.now();
  // A query can write, and how far it had run when its handler threw could not be replayed.
  std::exception_ptr thrown;
  const RowHandler until_thrown = [&](const RowView& row) {
    try {
      if (!thrown) (*on_row)(row);
    } catch (...) {
      thrown = std::current_exception();
    }
  };
  Result result = on_row != nullptr ? Result{.row_count = database.stream(sql, parameters, until_thrown)}
                                    : database.execute(sql, parameters);
  time_taken_ += std::chrono::ceil<base::Duration>(clock.now() - start);
  add(sql, parameters, on_row != nullptr || !result.columns.empty(), result.row_count);
  if (thrown) std::rethrow_exception(thrown);
  return result;
}

void Script::run(xa::SqlDatabase& database, base::Clock& clock, xa::Flight& flight) {
  const auto refused = std::ranges::find_if(flight.statements, sets_constraints, &xa::Flight::Statement::sql);
  const bool is_refused = refused != flight.statements.end();
  if (is_refused) flight.statements = std::vector(flight.statements.begin(), refused);
  const base::Instant start = clock.now();
  database.run(flight);
  if (is_refused) refuse_deferral();
  time_taken_ += std::chrono::ceil<base::Duration>(clock.now() - start);
  for (std::size_t i = 0; i < flight.statements.size(); ++i) {
    const Result& result = flight.results.at(i);
    add(flight.statements[i].sql, flight.statements[i].parameters, !result.columns.empty(), result.row_count);
  }
}

std::size_t Script::size_of(std::string_view sql, const Parameters& parameters) {
  std::size_t size = sql.size() + size_of_a_number;
  for (const auto& [name, value] : parameters)
    size +=
        name.size() + std::visit(Size{}, value.variant()) + sql::annex_of(value).size() + size_of_a_number;
  return size;
}

void Script::add(std::string_view sql, const Parameters& parameters, bool returns_rows,
                 std::int64_t row_count) {
  size_ += size_of(sql, parameters);
  if (is_too_long()) return;
  statements_.push_back({std::string(sql), parameters,
                         returns_rows && only_asks(sql) ? std::nullopt : std::optional(row_count)});
}

void Script::set_isolation(xa::SqlDatabase& database) const {
  for (const Statement& statement : statements_) {
    if (sql::sets_isolation(statement.sql)) database.execute(statement.sql, statement.parameters);
  }
}

// One that was begun inside a child had no statements at the savepoints before.
void Script::savepoint(xa::Savepoint action, std::size_t depth) {
  savepoints_.resize(depth);
  if (action == xa::Savepoint::set) savepoints_.back() = {statements_.size(), size_};
  if (action != xa::Savepoint::roll_back) return;
  statements_.resize(std::min(statements_.size(), savepoints_.back().statements));
  size_ = savepoints_.back().size;
}

std::string Script::run_again(xa::SqlDatabase& database) const {
  for (std::size_t i = 0; i < statements_.size(); ++i) {
    const auto& [sql, parameters, row_count] = statements_[i];
    const std::string subject = "statement " + std::to_string(i + 1);
    try {
      const std::int64_t count = database.execute(sql, parameters).row_count;
      if (row_count && count != *row_count)
        return subject + " had a row count of " + std::to_string(count) + " instead of " +
               std::to_string(*row_count);
    } catch (const xa::Failure& failure) {
      if (failure.code() != xa::Code::rb_integrity) throw;
      return subject + " failed: " + failure.what();
    }
  }
  return "";
}

std::string Script::describe() const {
  std::string text;
  for (const Statement& statement : statements_) {
    text.append(text.empty() ? "" : "; ").append(statement.sql);
    for (const auto& [name, value] : statement.parameters)
      text.append(" [").append(name).append(" = ").append(std::visit(Literal{}, value.variant())).append("]");
  }
  return base::shorten(text, longest_description);
}

}  // namespace flextx::tm
