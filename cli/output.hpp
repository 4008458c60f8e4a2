#pragma once

#include <flextx/value.hpp>
#include <initializer_list>
#include <memory>
#include <string>
#include <string_view>
#include <utility>

#include "base/clock.hpp"
#include "base/text.hpp"

namespace flextx::cli {

// What a command has to say: lines for a person, or with --json one object, printed at the end.
class Output {
 public:
  using Fields = std::initializer_list<std::pair<std::string_view, std::string_view>>;

  using Table = std::vector<std::vector<std::string>>;  // the first row has the headings

  static std::string to_json(Fields fields);

  explicit Output(bool json);
  ~Output();

  void line(const std::string& text);
  void table(const Table& rows, bool after_blank_line = true);
  // Leaves out the columns that have nothing below their headings.
  static Table without_empty_columns(const Table& rows);
  void error(const std::string& text);

  void set(std::string_view key, const Value& value);
  void set(std::string_view key, const std::vector<std::string>& texts);
  void set_values(std::string_view key, const Parameters& values);
  void set_flag(std::string_view key, bool flag);
  void start_list(std::string_view key);
  // Empty fields are left out.
  void append(std::string_view list, Fields fields);
  void append_list(std::string_view list, const std::vector<std::string>& texts);
  // These add to the item that was appended last.
  void extend_last(std::string_view list, std::string_view key, int number);
  void extend_last(std::string_view list, std::string_view key, const std::vector<std::string>& texts);
  void extend_last(std::string_view list, std::string_view key, const Parameters& values);
  void extend_last(std::string_view list, std::string_view key, const std::vector<Row>& rows);

  void finish(bool ok);

 private:
  struct Json;

  std::unique_ptr<Json> json_;
};

// Output lets no control character through but those that make lines and columns. This is for one field.
using base::printable;
std::string count_of(std::size_t count, const char* singular, const char* plural);
// NULL is empty, and a blob is in hexadecimal.
std::string to_words(const Value& value);

// "3 s", "12 min", "5 h", "2 d"
std::string to_words(base::Duration age);
// "2030-01-31T23:59:59Z"
std::string to_words(base::Moment moment);

}  // namespace flextx::cli
