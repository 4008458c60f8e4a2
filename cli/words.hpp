// The words of a script's statement, for telling what kind of statement it is.
#pragma once

#include <limits>

#include "sql/scanner.hpp"

namespace flextx::cli {

// The tokens that are not blank, including those in comments that MySQL runs. The text must outlive this.
class Words {
 public:
  using Spellings = std::initializer_list<std::string_view>;

  Words(std::string_view sql, sql::Dialect dialect,
        std::size_t most = std::numeric_limits<std::size_t>::max());

  std::size_t size() const { return tokens_.size(); }
  // Past the end there are empty tokens.
  sql::Token operator[](std::size_t at) const { return at < size() ? tokens_[at] : sql::Token(); }
  // These take lower case. They match any case, and a name in quotes too.
  bool is(std::size_t at, Spellings spellings) const;
  bool has(Spellings spellings) const;
  // Without the quotes of a name.
  std::string_view name(std::size_t at) const;

 private:
  std::vector<sql::Token> tokens_;
};

}  // namespace flextx::cli
