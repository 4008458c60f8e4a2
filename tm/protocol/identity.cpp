#include "tm/protocol/identity.hpp"

#include <algorithm>
#include <boost/uuid/name_generator_sha1.hpp>
#include <boost/uuid/random_generator.hpp>
#include <boost/uuid/string_generator.hpp>
#include <boost/uuid/uuid_io.hpp>
#include <charconv>

#include "base/bytes.hpp"
#include "base/text.hpp"

namespace flextx::tm {
namespace {

constexpr long xid_format = 0x46545831;         // "FTX1"
constexpr std::string_view xid_magic = "FTX1";  // the digit is the version

}  // namespace

Uuid random_uuid() { return boost::uuids::random_generator()(); }

Uuid new_incarnation() {
  Uuid uuid = random_uuid();
  std::uint8_t& version = uuid.begin()[6];
  version = static_cast<std::uint8_t>((version & 0x0FU) | 0x80U);
  return uuid;
}

bool is_of_first_release(const Uuid& incarnation) {
  return incarnation.version() == Uuid::version_random_number_based;
}

Uuid name_uuid(std::string_view name) {
  return boost::uuids::name_generator_sha1(Uuid{})(name.data(), name.size());
}

std::string to_text(const Uuid& uuid) { return boost::uuids::to_string(uuid); }

std::optional<Uuid> parse_uuid(std::string_view text) {
  try {
    const Uuid uuid = boost::uuids::string_generator()(text.begin(), text.end());
    return to_text(uuid) == text ? std::optional(uuid) : std::nullopt;
  } catch (const std::runtime_error&) {
    return std::nullopt;
  }
}

std::string_view to_bytes(const Uuid& uuid) {
  return {reinterpret_cast<const char*>(uuid.begin()), uuid.size()};
}

Uuid uuid_from_bytes(std::string_view bytes) {
  Uuid uuid{};
  std::copy_n(bytes.begin(), uuid.size(), uuid.begin());
  return uuid;
}

std::string to_text(const TransactionId& id) {
  return to_text(id.incarnation).append(1, '.').append(std::to_string(id.sequence));
}

std::string to_short_text(const TransactionId& id) {
  return to_text(name_uuid(to_text(id))).erase(8, 1).substr(0, 10);
}

std::optional<TransactionId> parse_transaction_id(std::string_view text) {
  const std::size_t dot = text.find('.');
  const auto incarnation = parse_uuid(text.substr(0, dot));
  if (!incarnation || dot == std::string_view::npos) return std::nullopt;
  TransactionId id{*incarnation};
  const auto [end, error] = std::from_chars(text.begin() + dot + 1, text.end(), id.sequence);
  return error == std::errc{} && end == text.end() ? std::optional(id) : std::nullopt;
}

std::string to_key(const BranchId& id) {
  return base::join(std::array{to_text(id.manager), to_text(id.log), to_text(id.transaction), id.resource},
                    ".");
}

std::optional<BranchId> parse_key(std::string_view key) {
  const auto take = [&key](std::size_t from) {
    const std::string_view field = key.substr(0, key.find('.', from));
    key.remove_prefix(std::min(field.size() + 1, key.size()));
    return field;
  };
  const auto manager = parse_uuid(take(0));
  const auto log = parse_uuid(take(0));
  const auto transaction = parse_transaction_id(take(key.find('.') + 1));
  if (!manager || !log || !transaction || key.empty() || key.size() > MAXBQUALSIZE) return std::nullopt;
  return BranchId{*manager, *log, *transaction, std::string(key)};
}

xa::Xid to_xid(const BranchId& id) {
  base::Encoder gtrid;
  gtrid.raw(xid_magic).raw(to_bytes(id.manager)).raw(to_bytes(id.log));
  gtrid.raw(to_bytes(id.transaction.incarnation)).u64(id.transaction.sequence);
  return {xid_format, gtrid.bytes(), id.resource};
}

xa::Xid own_xid(const TransactionId& id) {
  return {xid_format, base::Encoder().raw("FTXO").raw(to_bytes(id.incarnation)).u64(id.sequence).bytes(),
          "flextx"};
}

std::optional<BranchId> parse_xid(const xa::Xid& xid) {
  base::Decoder data(xid.data());
  if (data.raw(xid_magic.size()) != xid_magic) return std::nullopt;
  BranchId id;
  for (Uuid* uuid : {&id.manager, &id.log, &id.transaction.incarnation})
    *uuid = uuid_from_bytes(data.raw(uuid->size()));
  id.transaction.sequence = data.u64();
  const std::string_view padded = data.raw(MAXBQUALSIZE);
  id.resource = padded.substr(0, padded.find('\0'));
  if (id.resource.empty() || to_xid(id).data() != xid.data()) return std::nullopt;
  return id;
}

}  // namespace flextx::tm
