// Finds the :name parameters in a statement, so that their values can be bound and never spliced.
#pragma once

#include <array>
#include <flextx/value.hpp>
#include <initializer_list>
#include <string>
#include <string_view>
#include <vector>

namespace flextx::sql {

struct Dialect {
  enum class Family { postgres, mysql, sqlite };

  Family family;
  bool backslash_escapes;    // in ordinary string literals, as the connection is set
  bool ansi_quotes = false;  // MySQL's mode in which "a" is a name, and so has no escapes

  static constexpr std::array families{Family::postgres, Family::mysql, Family::sqlite};
  // As a server is set unless someone has changed it.
  static constexpr Dialect usual(Family of) { return {of, of == Family::mysql}; }
  // Good enough to read a statement's opening words, in any family.
  static constexpr Dialect standard() { return usual(Family::postgres); }
};

struct Placeholders {
  std::string sql;                   // with $1, $2 ... for PostgreSQL and ? for the others
  std::vector<std::string> names;    // in the order in which they are bound
  std::vector<std::string> opening;  // its first three words
  bool has_others = false;           // placeholders of the database's own form
  bool goes_on = false;              // with a word after a semicolon

  // Whether that opening word is one of these, in any case.
  bool has_word(std::size_t index, std::initializer_list<std::string_view> keywords) const;
};

// A name may have two parts, as in :car.id. Leaves literals, quoted names and comments as they are, and each
// colon that is the dialect's own: in a cast, a slice, a JSON pair or a label.
// `colons` receives the offset of each parameter in `sql`.
Placeholders find_placeholders(std::string_view sql, Dialect dialect,
                               std::vector<std::size_t>* colons = nullptr);

// PostgreSQL takes such a statement only before the first query, unless it changes nothing. So where a marker
// has to come before the work, these run before the marker as well.
bool sets_isolation(std::string_view sql);

}  // namespace flextx::sql
