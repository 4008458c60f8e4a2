#include "rm_adapters/postgres/prepared.hpp"

#include <array>

#include "base/bytes.hpp"
#include "rm_adapters/common/number.hpp"
#include "xa/code.hpp"

namespace flextx::rm::postgres {

using base::from_base64;

std::string to_gid(const xa::Xid& xid) {
  std::string gid = std::to_string(xid.format());
  for (const std::string_view part : {xid.gtrid(), xid.bqual()})
    gid.append("_").append(base::to_base64(part));
  return gid;
}

std::optional<xa::Xid> parse_gid(std::string_view gid) {
  const std::size_t first = gid.find('_');
  const std::size_t last = gid.rfind('_');
  if (first == last) return std::nullopt;
  const auto format = parse_number<long>(gid);
  const xa::Xid xid(format, from_base64(gid.substr(first + 1, last - first - 1)),
                    from_base64(gid.substr(last + 1)));
  return xid.valid() && to_gid(xid) == gid ? std::optional(xid) : std::nullopt;
}

// The role cannot be set for the command alone, which takes no transaction around it. Behind a pooler, the
// session must not change hands until the role has been put back.
Response finish_as_owner(Connection& connection, const std::string& gid, const std::string& command) {
  const bool is_pooled = connection.is_pooled();
  const std::string opening = std::string(connection.take_held_session() ? "COMMIT; " : "") +
                              (is_pooled ? Connection::hold_session + std::string("; ") : "");
  Response switched =
      connection.exchange(opening +
                          "SELECT current_setting('role'), set_config('role', owner::text, false) FROM "
                          "pg_catalog.pg_prepared_xacts "
                          "WHERE gid = '" +
                          gid + "'");
  if (is_pooled && (switched.failed() || switched.rows() == 0)) connection.exchange("ROLLBACK");
  if (switched.failed()) {
    switched.message += "; recover as the role that prepared the transaction, or as a member of it";
    return switched;
  }
  if (switched.rows() == 0) return connection.exchange(command);
  const std::string switch_back =
      "SELECT set_config('role', " + connection.literal(switched.value()) + ", false)";
  if (is_pooled) return connection.run_all_or_close(std::array{std::string("COMMIT"), command, switch_back});
  Response response = connection.exchange(command);
  connection.exchange(switch_back);
  return response;
}

std::vector<xa::Xid> list_prepared(Connection& connection) {
  const Response listed =
      connection.query("SELECT gid FROM pg_catalog.pg_prepared_xacts WHERE database = current_database()");
  std::vector<xa::Xid> xids;
  for (int row = 0; row < listed.rows(); ++row) {
    if (const auto xid = parse_gid(listed.value(0, row))) xids.push_back(*xid);
  }
  return xids;
}

xa::Fate fate_of(Connection& connection, std::string_view txid) {
  const Response status =
      connection.exchange("SELECT pg_catalog.txid_status(" + connection.literal(txid) + ")");
  // An id from the future means that the server has gone back to before the prepare.
  if (status.sqlstate == "22023" || status.value() == "aborted") return xa::Fate::rolled_back;
  if (status.failed()) throw xa::Failure(xa::Code::rm_error, status.message);
  if (status.value() == "in progress")
    throw xa::Failure(xa::Code::retry, "the branch is still prepared, perhaps in another database");
  if (status.value() == "committed") return xa::Fate::committed;
  if (!status.value().empty()) throw unexpected_reply(status.value(), "a transaction's status");
  return xa::Fate::gone;  // so long ago that the server has forgotten
}

}  // namespace flextx::rm::postgres
