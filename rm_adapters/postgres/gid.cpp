#include "rm_adapters/postgres/gid.hpp"

#include "base/base64.hpp"
#include "rm_adapters/common/number.hpp"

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

}  // namespace flextx::rm::postgres
