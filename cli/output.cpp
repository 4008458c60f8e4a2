#include "cli/output.hpp"

#include <algorithm>
#include <boost/algorithm/hex.hpp>
#include <boost/json/object.hpp>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>
#include <charconv>
#include <cmath>
#include <iostream>

#include "sql/sql_type.hpp"
#include "tm/engine/admin/overview.hpp"

namespace flextx::cli {
namespace {

struct ToJson {
  boost::json::value operator()(std::nullptr_t) const { return nullptr; }
  boost::json::value operator()(std::int64_t integer) const { return integer; }
  boost::json::value operator()(double real) const {
    return std::isfinite(real) ? boost::json::value(real) : nullptr;
  }
  boost::json::value operator()(const std::string& text) const { return boost::json::string(text); }
  boost::json::value operator()(const Blob& blob) const {
    return (*this)(
        boost::algorithm::hex(std::string(reinterpret_cast<const char*>(blob.data()), blob.size())));
  }
};

boost::json::array to_array(const std::vector<std::string>& texts) {
  boost::json::array list;
  for (const std::string& text : texts) list.emplace_back(text);
  return list;
}

boost::json::object to_object(Output::Fields fields) {
  boost::json::object object;
  for (const auto& [key, value] : fields) {
    if (!value.empty()) object[key] = value;
  }
  return object;
}

boost::json::value to_json(const Value& value) {
  if (!sql::is_list(value)) return std::visit(ToJson(), value.variant());
  boost::json::array items;
  for (const Value& item : sql::items_of(value)) items.push_back(to_json(item));
  return items;
}

boost::json::object to_object(const Parameters& values) {
  boost::json::object object;
  for (const auto& [name, value] : values) object[name] = to_json(value);
  return object;
}

// In characters, as it is printed.
std::size_t width_of(const std::string& field) {
  const auto begins_character = [](unsigned char byte) { return (byte & 0xC0U) != 0x80U; };
  return static_cast<std::size_t>(std::ranges::count_if(printable(field), begins_character));
}

}  // namespace

std::string count_of(std::size_t count, const char* singular, const char* plural) {
  return std::to_string(count).append(1, ' ').append(count == 1 ? singular : plural);
}

std::string to_words(const Value& value) {
  if (const auto* const real = std::get_if<double>(&value.variant())) {
    std::array<char, 32> digits{};
    return {digits.data(), std::to_chars(digits.begin(), digits.end(), *real).ptr};
  }
  const boost::json::value json = std::visit(ToJson(), value.variant());
  return json.is_string() ? std::string(json.get_string())
                          : (json.is_null() ? "" : boost::json::serialize(json));
}

std::string Output::to_json(Fields fields) {
  return base::printable_json(boost::json::serialize(to_object(fields)));
}

struct Output::Json : boost::json::object {
  boost::json::object& last_of(std::string_view list) { return at(list).as_array().back().as_object(); }
};

Output::Output(bool json) : json_(json ? std::make_unique<Json>() : nullptr) {}
Output::~Output() = default;

void Output::line(const std::string& text) {
  if (!json_) std::cout << printable(text, "\n\t") << '\n' << std::flush;
}

void Output::table(const Table& rows, bool after_blank_line) {
  std::vector<std::size_t> widths(rows.front().size());
  for (const auto& row : rows) {
    for (std::size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], width_of(row[i]));
  }
  std::string text;
  for (const auto& row : rows) {
    if (after_blank_line || !text.empty()) text += '\n';
    for (std::size_t i = 0; i < row.size(); ++i)
      text.append(printable(row[i])).append(i + 1 < row.size() ? widths[i] + 2 - width_of(row[i]) : 0, ' ');
  }
  line(text);
}

Output::Table Output::without_empty_columns(const Table& rows) {
  Table narrow(rows.size());
  for (std::size_t column = 0; column < rows.front().size(); ++column) {
    if (std::all_of(rows.begin() + 1, rows.end(), [&](const auto& row) { return row[column].empty(); }))
      continue;
    for (std::size_t i = 0; i < rows.size(); ++i) narrow[i].push_back(rows[i][column]);
  }
  return narrow;
}

void Output::error(const std::string& text) {
  if (json_) (*json_)["error"] = text;
  std::cerr << "flextx: " << printable(text, "\n") << '\n';
}

void Output::set(std::string_view key, const Value& value) {
  if (json_) (*json_)[key] = std::visit(ToJson(), value.variant());
}

void Output::set(std::string_view key, const std::vector<std::string>& texts) {
  if (json_) (*json_)[key] = to_array(texts);
}

void Output::set_values(std::string_view key, const Parameters& values) {
  if (json_) (*json_)[key] = to_object(values);
}

void Output::set_flag(std::string_view key, bool flag) {
  if (json_) (*json_)[key] = flag;
}

void Output::start_list(std::string_view key) {
  if (json_) (*json_)[key].emplace_array();
}

void Output::append(std::string_view list, Fields fields) {
  if (json_) json_->at(list).as_array().emplace_back(to_object(fields));
}

void Output::append_list(std::string_view list, const std::vector<std::string>& texts) {
  if (json_) json_->at(list).as_array().emplace_back(to_array(texts));
}

void Output::extend_last(std::string_view list, std::string_view key, int number) {
  if (json_) json_->last_of(list)[key] = number;
}

void Output::extend_last(std::string_view list, std::string_view key, const std::vector<std::string>& texts) {
  if (json_) json_->last_of(list)[key] = to_array(texts);
}

void Output::extend_last(std::string_view list, std::string_view key, const Parameters& values) {
  if (json_) json_->last_of(list)[key] = to_object(values);
}

void Output::extend_last(std::string_view list, std::string_view key, const std::vector<Row>& rows) {
  if (!json_) return;
  boost::json::array& all = json_->last_of(list)[key].emplace_array();
  for (const Row& row : rows) {
    boost::json::array& values = all.emplace_back(boost::json::array()).as_array();
    for (const Value& value : row) values.push_back(std::visit(ToJson(), value.variant()));
  }
}

void Output::finish(bool ok) {
  if (!json_) return;
  (*json_)["ok"] = ok;
  std::cout << base::printable_json(boost::json::serialize(static_cast<const boost::json::object&>(*json_)))
            << '\n';
}

std::string to_words(base::Duration age) {
  using namespace std::chrono_literals;
  if (age < 2min) return std::to_string(age / 1s) + " s";
  if (age < 2h) return std::to_string(age / 1min) + " min";
  return age < 48h ? std::to_string(age / 1h) + " h" : std::to_string(age / 24h) + " d";
}

std::string to_words(base::Moment moment) { return tm::to_rfc3339(moment); }

}  // namespace flextx::cli
