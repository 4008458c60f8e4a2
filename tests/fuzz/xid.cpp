// The decoders of what a database lists as prepared, where anybody may have put anything.
#include <algorithm>
#include <limits>

#include "rm_adapters/postgres/prepared.hpp"
#include "tests/fuzz/target.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::test::fuzz {
namespace {

using rm::postgres::parse_gid;
using rm::postgres::to_gid;

void check_xid(const xa::Xid& xid) {
  if (const auto id = tm::parse_xid(xid)) {
    require(tm::to_xid(*id).data() == xid.data(), "only an XID that flextx makes is taken for its own");
    require(tm::parse_transaction_id(to_text(id->transaction)) == id->transaction,
            "a transaction's id survives as text");
  }
  if (!xid.valid()) return;
  const std::string gid = to_gid(xid);
  require(gid.size() < 200 && gid.find_first_of(std::string_view("'\\\0", 3)) == std::string::npos,
          "a gid fits PostgreSQL and needs no quoting");
  require(parse_gid(gid) == xid, "an XID survives as a gid");
}

void check_branch(std::string_view input) {
  base::Decoder in(input);
  const auto uuid = [&] { return tm::uuid_from_bytes(in.raw(16)); };
  tm::BranchId id{uuid(), uuid(), {uuid(), in.u64()}, std::string(in.raw(1 + in.u8() % MAXBQUALSIZE))};
  std::ranges::replace(id.resource, '\0', '_');
  XID raw = tm::to_xid(id).raw();
  require(tm::parse_xid(xa::Xid(raw)) == id, "a branch's id survives as an XID");
  raw.formatID = raw.gtrid_length = raw.bqual_length = 0;
  require(tm::parse_xid(xa::Xid(raw)) == id, "the data bytes of an XID are enough");
}

}  // namespace

std::vector<std::string> seeds() {
  const tm::Uuid uuid = tm::uuid_from_bytes("0123456789abcdef");
  const xa::Xid own = tm::to_xid({uuid, uuid, {uuid, 7}, "orders"});
  const xa::Xid longest(std::numeric_limits<long>::min(), std::string(64, '\xFF'), std::string(64, '\''));
  const auto bytes = [](const xa::Xid& xid) {
    return std::string(reinterpret_cast<const char*>(&xid.raw()), sizeof(XID));
  };
  return {bytes(own), bytes(longest), to_gid(own), to_gid(longest), to_gid({0, "g", ""})};
}

void check(std::string_view input) {
  if (const auto xid = parse_gid(input)) {
    require(to_gid(*xid) == input, "a gid has one spelling");
    check_xid(*xid);
  }
  XID raw{};
  std::copy_n(input.begin(), std::min(input.size(), sizeof raw), reinterpret_cast<char*>(&raw));
  check_xid(xa::Xid(raw));
  check_branch(std::string(input).append(sizeof raw, 'x'));
}

}  // namespace flextx::test::fuzz
