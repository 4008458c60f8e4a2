// How transactions are named, and how an XID says whose it is.
#pragma once

#include <boost/uuid/uuid.hpp>
#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "base/clock.hpp"
#include "xa/xid.hpp"

namespace flextx::tm {

using Uuid = boost::uuids::uuid;

Uuid random_uuid();
// Random too, but of UUID version 8. That tells its incarnation from one of release 1.0, which has version 4.
Uuid new_incarnation();
bool is_of_first_release(const Uuid& incarnation);
// The same for the same name, on every host.
Uuid name_uuid(std::string_view name);
std::string to_text(const Uuid& uuid);
std::optional<Uuid> parse_uuid(std::string_view text);
std::string_view to_bytes(const Uuid& uuid);
// Takes exactly 16 bytes.
Uuid uuid_from_bytes(std::string_view bytes);

// An incarnation is one lifetime of a manager in one process. Its id is random, so ids are never reused.
struct TransactionId {
  Uuid incarnation{};
  std::uint64_t sequence = 0;

  bool operator==(const TransactionId&) const = default;
  std::strong_ordering operator<=>(const TransactionId& other) const {
    if (incarnation == other.incarnation) return sequence <=> other.sequence;
    return incarnation < other.incarnation ? std::strong_ordering::less : std::strong_ordering::greater;
  }
};

// A sequence number only ever rises, and keeps up with the Unix time in microseconds. So whatever names a
// transaction also tells its age.
inline std::uint64_t first_sequence_at(base::Moment moment) {
  return static_cast<std::uint64_t>(std::chrono::microseconds(moment.time_since_epoch()).count());
}
inline base::Moment beginning_of(const TransactionId& id) {
  return base::Moment(base::Duration(id.sequence / 1000));
}

// A sequence number also tells whether the transaction is serializable, so a scan tells that of each branch.
// Release 1.0 hits on such a number now and then, which only makes others wait for it.
inline constexpr std::uint64_t serializable_bits = 0xF;
inline bool is_serializable(const TransactionId& id) {
  return (id.sequence & serializable_bits) == serializable_bits;
}
inline std::uint64_t first_sequence_from(std::uint64_t least, bool serializable) {
  return serializable ? least | serializable_bits : least + (is_serializable({{}, least}) ? 1 : 0);
}

// "<run>.<sequence>"
std::string to_text(const TransactionId& id);
// Ten hexadecimal digits of its digest, for a person. They name it among those that are unfinished.
std::string to_short_text(const TransactionId& id);
std::optional<TransactionId> parse_transaction_id(std::string_view text);

// A branch is named after its resource. Where there may be several, a dot and a number follow.
inline std::string resource_of(std::string_view branch) {
  return std::string(branch.substr(0, branch.find('.')));
}

struct BranchId {
  Uuid manager{};
  Uuid log{};
  TransactionId transaction;
  std::string resource;

  bool operator==(const BranchId&) const = default;
};

// For a custom participant, which has no XID: "<manager>.<log>.<transaction>.<branch>".
std::string to_key(const BranchId& id);
std::optional<BranchId> parse_key(std::string_view key);

xa::Xid to_xid(const BranchId& id);
// For a transaction on flextx's own tables. It is never prepared, so it need only be unique.
xa::Xid own_xid(const TransactionId& id);
// Empty for an XID that to_xid() did not make. Reads the data bytes only: a resource may ignore the format
// when it matches XIDs, or forget the format and both lengths.
std::optional<BranchId> parse_xid(const xa::Xid& xid);

}  // namespace flextx::tm
