#include "sql/uses.hpp"

#include <algorithm>
#include <boost/algorithm/string/predicate.hpp>

#include "sql/outline.hpp"
#include "sql/sql_type.hpp"

namespace flextx::sql {
namespace {

// Finds the comparisons and choices that have only numbers and parameters, such as `:a < :b` or LEAST(:a, 0).

// The outline must outlive this.
class Peers {
 public:
  explicit Peers(const Outline& sql);

  // The positions of the tokens that make up the marker's comparison or choice. There are none if it is in
  // neither, or if that has anything but numbers and markers.
  std::vector<std::size_t> of(std::size_t marker) const;

 private:
  using Span = Outline::Span;
  enum class Relation { ordering, equality };

  void mark_list(std::size_t first, std::size_t items);
  void mark_case(std::size_t open);
  bool is_plain_for(std::size_t marker, std::size_t at) const;
  std::vector<std::size_t> beside(std::size_t marker, Span span) const;
  std::optional<Span> relation_around(std::size_t marker, Relation relation) const;
  bool is_option_beside_number(std::size_t marker) const;

  const Outline& sql_;
  // Markers and the parts of numbers, and the brackets and calls that give one of those.
  std::vector<bool> plain_;
  std::vector<bool> selects_;  // all but the results of a CASE or an IF whose results are plain
};

Outline::Span run_around(std::size_t marker, const auto& belongs) {
  Outline::Span span{marker, marker};
  while (belongs(span.first - 1)) --span.first;
  while (belongs(span.last + 1)) ++span.last;
  return span;
}

// Inner brackets open last, so each pair is judged after all that it holds.
Peers::Peers(const Outline& sql) : sql_(sql), plain_(sql.size()), selects_(sql.size()) {
  for (std::size_t at = 1; at < sql.size(); ++at)
    plain_[at] = sql.is_marker(at) || sql.is_digits(at) || sql.is(at, {".", "-"});
  for (std::size_t open = sql.size(); open-- > 1;) {
    const std::size_t close = sql.closer(open);
    if (close == sql.size()) continue;
    if (sql.is(open, {"case"})) {
      mark_case(open);
    } else if (sql.is_grouping(open)) {
      mark_list(open, open + 1);
    } else if (sql.picks_extreme(open - 1) || sql.skips_nulls(open - 1)) {
      mark_list(open - 1, open + 1);
    } else if (sql.is(open - 1, {"if", "iif"})) {
      std::size_t comma = open + 1;
      while (comma < close && (sql.opener(comma) != open || !sql.is(comma, {","}))) ++comma;
      if (comma < close) mark_list(open - 1, comma + 1);
    }
  }
}

// `first` is the function's name, or a bracket that has none. The items start after any condition.
void Peers::mark_list(std::size_t first, std::size_t items) {
  const std::size_t open = sql_.is(first, {"("}) ? first : first + 1;
  const std::size_t close = sql_.closer(open);
  for (std::size_t at = items; at < close; ++at) {
    if (!plain_[at] && !selects_[at] && (first == open || !sql_.is(at, {","}))) return;
  }
  const bool has_condition = items != open + 1;
  for (std::size_t at = first; at < items; ++at) (has_condition ? selects_ : plain_)[at] = true;
  for (std::size_t at = items; at <= close; ++at) plain_[at] = plain_[at] || !selects_[at];
}

void Peers::mark_case(std::size_t open) {
  std::vector<std::size_t> selecting{open, sql_.closer(open)};
  bool is_result = false;
  for (std::size_t at = open + 1; at < sql_.closer(open); ++at) {
    const bool is_keyword = sql_.opener(at) == open && sql_.is(at, {"when", "then", "else"});
    if (is_keyword) is_result = !sql_.is(at, {"when"});
    if (is_keyword || !is_result) {
      selecting.push_back(at);
    } else if (!plain_[at] && !selects_[at]) {
      return;
    }
  }
  for (const std::size_t at : selecting) selects_[at] = true;
}

std::vector<std::size_t> Peers::of(std::size_t marker) const {
  for (const Relation relation : {Relation::ordering, Relation::equality}) {
    if (const auto span = relation_around(marker, relation)) return beside(marker, *span);
  }
  std::vector<std::size_t> run =
      beside(marker, run_around(marker, [&](std::size_t at) { return is_plain_for(marker, at); }));
  if (std::ranges::any_of(run, [&](std::size_t at) { return sql_.picks_extreme(at); })) return run;
  // PostgreSQL gives the marker the type of a number beside it, and then refuses a fraction for an integer.
  if (sql_.family() == Dialect::Family::postgres && is_option_beside_number(marker)) return {marker};
  return {};
}

bool Peers::is_plain_for(std::size_t marker, std::size_t at) const {
  return at < sql_.size() && (plain_[at] || (selects_[at] && !selects_[marker]));
}

// The conditions of a CASE or an IF are weighed apart from its results.
std::vector<std::size_t> Peers::beside(std::size_t marker, Span span) const {
  std::vector<std::size_t> found;
  for (std::size_t at = span.first; at <= span.last; ++at) {
    if (selects_[at] == selects_[marker]) found.push_back(at);
  }
  return found;
}

std::optional<Outline::Span> Peers::relation_around(std::size_t marker, Relation relation) const {
  const auto is_relation = [&](std::size_t at) {
    if (sql_.is_equality(at)) return relation == Relation::equality;
    return relation == Relation::ordering && (sql_.is_comparison(at) || sql_.between_of(at + 1));
  };
  bool has_relation = false;
  const Span span = run_around(marker, [&](std::size_t at) {
    if (is_plain_for(marker, at)) return true;
    const bool relates = is_relation(at);
    has_relation |= relates;
    return relates;
  });
  const bool is_whole = is_plain_for(marker, span.first) && is_plain_for(marker, span.last) &&
                        !sql_.is(span.first, {"."}) && !sql_.binds_closer(span.first - 1) &&
                        !sql_.binds_closer(span.last + 1);
  return has_relation && is_whole ? std::optional(span) : std::nullopt;
}

bool Peers::is_option_beside_number(std::size_t marker) const {
  if (sql_.is_argument({marker, marker}, {"coalesce", "nullif"}))
    return (sql_.is_digits(marker + 2) && sql_.is(marker + 3, {",", ")"})) ||
           (sql_.is_digits(marker - 2) && sql_.is(marker - 3, {"("}));
  const std::size_t open = sql_.opener(marker);
  if (!sql_.is(open, {"case"}) || !sql_.is_branch({marker, marker})) return false;
  for (std::size_t at = open; at < sql_.closer(open); ++at) {
    if (sql_.opener(at) == open && sql_.is_digits(at) && sql_.is_branch({at, at})) return true;
  }
  return false;
}

using Place = Use::Place;

class Places {
 public:
  explicit Places(const Outline& sql) : sql_(sql) {
    if (sql.family() != Dialect::Family::sqlite) return;
    // SQLite gives no type to a column that a query computes.
    for (std::size_t at = 2; at < sql.size(); ++at) {
      if (const auto last = sql.aliased_by(at); last && !ends_name(*last)) aliases_.push_back(sql[at]);
    }
  }

  // Goes outwards for as long as the expression around the marker may have the marker's own value.
  Place of(std::size_t marker) const {
    Place so_far = Place::other;
    for (std::optional<Span> span = Span{marker, marker}; span; span = sql_.carrier_of(*span)) {
      const auto [first, last] = *span;
      if (sql_.binds_closer(last + 1)) break;
      if (sql_.is(last + 1, {"+", "-"}) && sql_.is(last + 2, {"interval"})) break;
      if (is_operand(*span)) return Place::operand;
      if (builds_json(*span)) return Place::json;
      if (meets_column(*span, &Outline::is_equality)) return first == marker ? Place::matched : so_far;
      if (first == marker && meets_column(*span, &Outline::is_inequality)) return Place::ordered;
      if (sql_.is_comparison(first - 1) || sql_.is_comparison(last + 1) || sql_.between_of(first))
        return Place::compared;
      if (is_alternative(*span)) return is_for_expression(*span) ? Place::compared : Place::listed;
      if (sql_.is_listed(*span) && sql_.picks_extreme(sql_.opener(first) - 1)) so_far = Place::compared;
      if (sql_.family() == Dialect::Family::sqlite && sql_.is_argument(*span, {"nullif"}))
        so_far = Place::compared;
    }
    return so_far;
  }

  bool is_option(std::size_t marker) const {
    std::optional<Span> span = sql_.carrier_of({marker, marker});
    while (span && sql_.is(span->first, {"("})) span = sql_.carrier_of(*span);
    return span.has_value();
  }

 private:
  using Span = Outline::Span;
  using Test = bool (Outline::*)(std::size_t) const;

  bool is_operand(Span span) const {
    const bool is_cast_to_number =
        sql_.is(span.first - 2, {"cast"}) && sql_.is(span.last + 1, {"as"}) &&
        sql_.is(span.last + 2, {"bigint", "int", "integer", "signed", "smallint", "unsigned"});
    return is_cast_to_number || sql_.is_arithmetic(span.first - 1) || sql_.is_arithmetic(span.last + 1) ||
           sql_.is_argument(span, {"abs", "avg", "ceil", "ceiling", "floor", "mod", "round", "sign", "sum",
                                   "trunc", "truncate"});
  }

  bool builds_json(Span span) const {
    return sql_.is_argument(span,
                            {"json_array", "json_array_append", "json_array_insert", "json_build_array",
                             "json_build_object", "json_insert", "json_object", "json_replace", "json_set",
                             "jsonb_build_array", "jsonb_build_object", "to_json", "to_jsonb"});
  }

  bool ends_name(std::size_t at) const {
    while (sql_.is_name(at) && sql_.is(at - 1, {"."})) at -= 2;
    return sql_.is_name(at) && !sql_.is_arithmetic(at - 1);
  }

  // What is assigned to is a column, whatever else has its name.
  bool is_alias(std::size_t at) const {
    const auto is_same = [&](std::string_view alias) { return boost::iequals(alias, sql_[at]); };
    return std::ranges::any_of(aliases_, is_same) &&
           !(sql_.is(at - 1, {"set", ","}) && sql_.is(at + 1, {"="}));
  }

  bool ends_column(std::size_t at) const { return ends_name(at) && !is_alias(at); }

  bool starts_column(std::size_t at) const {
    while (sql_.is_name(at) && sql_.is(at + 1, {"."})) at += 2;
    return sql_.is_name(at) && !sql_.is_arithmetic(at + 1) && !sql_.is(at + 1, {"(", "->>"}) &&
           !sql_.is(at, {"case"}) && !is_alias(at);
  }

  bool meets_column(Span span, Test is_relation) const {
    return ((sql_.*is_relation)(span.first - 1) && ends_column(span.first - 2)) ||
           ((sql_.*is_relation)(span.last + 1) && starts_column(span.last + 2));
  }

  bool is_alternative(Span span) const {
    const auto [first, last] = span;
    return sql_.is_argument(span, {"in", "field"}) ||
           (sql_.is(first - 1, {","}) && sql_.is_argument(span, {"nullif"})) ||
           sql_.is(sql_.is(last + 1, {"not"}) ? last + 2 : last + 1, {"in"}) ||
           (sql_.is(first - 1, {"case", "when"}) && sql_.is(last + 1, {"when", "then"})) ||
           is_in_compared_row(span);
  }

  bool is_in_compared_row(Span span) const {
    const Span row{sql_.opener(span.first), sql_.closer(sql_.opener(span.first))};
    const bool has_several = sql_.is(span.first - 1, {","}) || sql_.is(span.last + 1, {","});
    return sql_.is_listed(span) && has_several && row.first != 0 &&
           (sql_.is_argument(row, {"in"}) ||
            (sql_.is_comparison(row.first - 1) && sql_.is(row.first - 2, {")"})));
  }

  // False only where a column on the left is tested against it, by IN, CASE or a comparison of rows.
  bool is_for_expression(Span span) const {
    const std::size_t open = sql_.opener(span.first);
    if (sql_.is_argument(span, {"in"})) return !ends_column(sql_.is(open - 2, {"not"}) ? open - 3 : open - 2);
    if (sql_.is(span.first - 1, {"when"})) return !sql_.is(open + 1, {"when"}) && !starts_column(open + 1);
    return !is_in_compared_row(span);
  }

  const Outline& sql_;
  std::vector<std::string_view> aliases_;
};

}  // namespace

std::vector<Use> find_uses(const Placeholders& statement, Dialect dialect) {
  if (statement.names.empty()) return {};  // any marker is the server's own, as in PREPARE
  const Outline sql(statement.sql, dialect);
  std::vector<std::size_t> markers;
  for (std::size_t at = 1; at < sql.size(); ++at) {
    if (sql.is_marker(at)) markers.push_back(at);
  }
  if (markers.size() != statement.names.size()) return {};
  const Places places(sql);
  const Peers peers(sql);
  std::vector<Use> uses;
  for (const std::size_t at : markers) {
    const std::size_t list = sql.is_listed({at, at}) ? sql.opener(at) : at;
    Use& use = uses.emplace_back(Use{sql[at], at, places.of(at), list, places.is_option(at)});
    for (const std::size_t peer : peers.of(at)) {
      use.meets_fraction |= sql.is(peer, {"."});
      if (sql.is_marker(peer))
        use.peers.push_back(
            static_cast<std::size_t>(std::ranges::lower_bound(markers, peer) - markers.begin()));
    }
  }
  return uses;
}

bool is_among_numbers(const Use& use, std::span<const Value* const> values) {
  bool has_point = use.meets_fraction;
  for (const std::size_t peer : use.peers) {
    if (std::holds_alternative<Blob>(values[peer]->variant())) return false;
    const auto* const text = std::get_if<std::string>(&values[peer]->variant());
    has_point |= std::holds_alternative<double>(values[peer]->variant());
    if (text == nullptr) continue;
    if (type_of(*values[peer]) != SqlType::decimal && (!is_decimal(*text) || has_leading_zero(*text)))
      return false;
    has_point |= text->find('.') != std::string::npos;
  }
  return has_point;
}

std::string replace_markers(const Placeholders& statement, std::span<const Use> uses,
                            const std::function<std::string(std::size_t)>& replacement) {
  std::string sql;
  std::size_t copied = 0;
  for (std::size_t i = 0; i < uses.size(); ++i) {
    const auto start = static_cast<std::size_t>(uses[i].marker.data() - statement.sql.data());
    sql.append(statement.sql, copied, start - copied).append(replacement(i));
    copied = start + uses[i].marker.size();
  }
  return sql.append(statement.sql, copied);
}

std::string_view first_keyword(const Placeholders& statement, Dialect dialect, Outline::Spellings keywords) {
  const Outline outline(statement.sql, dialect);
  for (std::size_t at = 1; at < outline.size(); ++at) {
    for (const std::string_view keyword : keywords) {
      if (outline.opener(at) == 0 && outline.is(at, {keyword})) return keyword;
    }
  }
  return {};
}

}  // namespace flextx::sql
