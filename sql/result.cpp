#include <algorithm>
#include <flextx/value.hpp>

#include "base/text.hpp"

namespace flextx {

const Value& RowView::operator[](std::string_view column) const {
  const auto found = std::ranges::find(*columns_, column);
  const auto subject = [&] { return "column named '" + base::printable(column) + "'"; };
  if (found == columns_->end())
    throw Error("there is no " + subject() + "; the result has " + base::printable(base::join(*columns_)));
  if (std::find(found + 1, columns_->end(), column) != columns_->end())
    throw Error("there is more than one " + subject() + "; rename them with AS");
  return (*values_)[static_cast<std::size_t>(found - columns_->begin())];
}

const Value& RowView::operator[](std::size_t column) const {
  if (column < values_->size()) return (*values_)[column];
  throw Error("there is no column " + std::to_string(column) +
              "; they are counted from 0, and the result has " + std::to_string(values_->size()));
}

RowView Result::one() const& {
  if (rows.size() != 1) throw Error("expected 1 row, got " + std::to_string(rows.size()));
  return *begin();
}

RowView Result::one() && {
  const auto kept = std::make_shared<const Result>(std::move(*this));
  return {kept->columns, kept->one().values(), kept};
}

}  // namespace flextx
