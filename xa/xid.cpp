#include "xa/xid.hpp"

#include <algorithm>
#include <tuple>

namespace flextx::xa {

Xid::Xid(long format, std::string_view gtrid, std::string_view bqual) : Xid() {
  if (gtrid.size() > MAXGTRIDSIZE || bqual.size() > MAXBQUALSIZE) return;
  raw_.formatID = format;
  raw_.gtrid_length = std::ssize(gtrid);
  raw_.bqual_length = std::ssize(bqual);
  std::ranges::copy(bqual, std::ranges::copy(gtrid, raw_.data).out);
}

Xid::Xid(const XID& raw) : Xid() {
  const auto fits = [](long length, long limit) { return length >= 0 && length <= limit; };
  if (!fits(raw.gtrid_length, MAXGTRIDSIZE) || !fits(raw.bqual_length, MAXBQUALSIZE)) return;
  raw_ = raw;
  const long used = raw.gtrid_length + raw.bqual_length;
  if (used > 0) std::fill(raw_.data + used, std::end(raw_.data), '\0');
}

std::strong_ordering Xid::operator<=>(const Xid& other) const {
  const auto key = [](const Xid& xid) {
    return std::tuple(xid.data(), xid.raw_.gtrid_length, xid.raw_.bqual_length, xid.format());
  };
  return key(*this) <=> key(other);
}

}  // namespace flextx::xa
