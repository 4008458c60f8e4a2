#include "sql/lists.hpp"

#include <algorithm>

#include "sql/durations.hpp"
#include "sql/scanner.hpp"
#include "sql/sql_type.hpp"

namespace flextx::sql {
namespace {

// The tokens that are not blank, and begin before the end of the text that has been passed.
class Preceding {
 public:
  Preceding(std::string_view sql, Dialect dialect) : sql_(sql), dialect_(dialect) {}

  void pass_to(std::size_t end) {
    while (at_ < end) {
      const Token token = token_at(sql_, at_, dialect_);
      if (!token.is_blank()) tokens_.emplace_back(token, at_);
      at_ += token.text.size();
    }
  }
  // Counted from 1, the nearest.
  bool is(std::size_t back, std::string_view text) const {
    return back <= tokens_.size() && tokens_[tokens_.size() - back].first.is(text);
  }
  std::size_t offset(std::size_t back) const { return tokens_[tokens_.size() - back].second; }

 private:
  std::string_view sql_;
  Dialect dialect_;
  std::size_t at_ = 0;
  std::vector<std::pair<Token, std::size_t>> tokens_;
};

// What stands for "IN (" and an empty list. NULL would make NOT IN false for every row.
std::string_view empty_membership(Dialect::Family family, bool is_negated) {
  if (family == Dialect::Family::postgres) return is_negated ? " <> ALL ('{}'" : " = ANY ('{}'";
  if (family == Dialect::Family::sqlite) return is_negated ? "NOT IN (" : "IN (";
  return is_negated ? "NOT IN (SELECT NULL FROM DUAL WHERE FALSE" : "IN (SELECT NULL FROM DUAL WHERE FALSE";
}

}  // namespace

bool has_lists(const Parameters& parameters) {
  return std::ranges::any_of(parameters,
                             [](const auto& one) { return type_of(one.second) == SqlType::list; });
}

std::optional<Expansion> expand(std::string_view sql, Dialect dialect, const Parameters& parameters) {
  if (has_durations(parameters)) check_durations(sql, dialect, parameters);
  if (!has_lists(parameters)) return std::nullopt;
  std::vector<std::size_t> colons;
  const std::vector<std::string> names = find_placeholders(sql, dialect, &colons).names;
  Expansion expanded;
  Preceding before(sql, dialect);
  std::size_t copied = 0;
  std::size_t items_in_all = 0;
  for (std::size_t i = 0; i < names.size(); ++i) {
    const auto given = parameters.find(names[i]);
    if (given == parameters.end()) continue;
    if (type_of(given->second) != SqlType::list) {
      expanded.parameters.insert(*given);
      continue;
    }
    const std::size_t end = colons[i] + 1 + names[i].size();
    before.pass_to(colons[i]);
    if (!before.is(1, "(") || !before.is(2, "in") || !significant_token_from(sql, end, dialect).is(")"))
      throw Error(":" + names[i] + " is a list, so it can only stand alone in IN (...)");
    const std::vector<Value>& items = items_of(given->second);
    if (items_in_all + items.size() > longest_list)
      throw Error(":" + names[i] +
                  " brings the statement's lists to over 10,000 items; send fewer at a time");

    const bool is_negated = before.is(3, "not");
    const std::size_t start = items.empty() ? before.offset(is_negated ? 3 : 2) : colons[i];
    expanded.sql.append(sql.substr(copied, start - copied));
    if (items.empty()) expanded.sql.append(empty_membership(dialect.family, is_negated));
    for (const Value& item : items) {
      const std::string name = "flextx_item_" + std::to_string(++items_in_all);
      expanded.sql.append(&item == items.data() ? ":" : ", :").append(name);
      expanded.parameters.emplace(name, item);
    }
    copied = end;
  }
  expanded.sql.append(sql.substr(copied));
  return expanded;
}

}  // namespace flextx::sql
