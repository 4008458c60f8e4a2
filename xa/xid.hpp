#pragma once

#include <xa.h>

#include <compare>
#include <string_view>

namespace flextx::xa {

// An XID as a value. Its unused bytes are zero, because some resource managers compare all 128.
class Xid {
 public:
  // The null XID.
  Xid() { raw_.formatID = -1; }
  // Null if a part is too long.
  Xid(long format, std::string_view gtrid, std::string_view bqual);
  explicit Xid(const XID& raw);

  // Whether a branch may have it. An empty bqual passes, as it does with most resource managers.
  bool valid() const { return raw_.formatID != -1 && raw_.gtrid_length > 0; }

  long format() const { return raw_.formatID; }
  std::string_view gtrid() const { return data().substr(0, static_cast<std::size_t>(raw_.gtrid_length)); }
  std::string_view bqual() const {
    return data().substr(static_cast<std::size_t>(raw_.gtrid_length),
                         static_cast<std::size_t>(raw_.bqual_length));
  }
  // All 128 bytes. Berkeley DB returns these intact from a scan, but with both lengths zero.
  std::string_view data() const { return {raw_.data, XIDDATASIZE}; }
  const XID& raw() const { return raw_; }

  std::strong_ordering operator<=>(const Xid& other) const;
  bool operator==(const Xid& other) const { return std::is_eq(*this <=> other); }

 private:
  XID raw_{};
};

}  // namespace flextx::xa
