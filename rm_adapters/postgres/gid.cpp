#include "rm_adapters/postgres/gid.hpp"

#include <openssl/evp.h>

#include <array>

#include "rm_adapters/common/number.hpp"

namespace flextx::rm::postgres {
namespace {

constexpr std::size_t longest_base64 = 88;  // of 64 bytes
using Buffer = std::array<unsigned char, longest_base64 + 1>;

const unsigned char* bytes_of(std::string_view text) {
  return reinterpret_cast<const unsigned char*>(text.data());
}

void append_base64(std::string& text, std::string_view bytes) {
  Buffer buffer{};
  const int size = EVP_EncodeBlock(buffer.data(), bytes_of(bytes), static_cast<int>(bytes.size()));
  text.append(reinterpret_cast<const char*>(buffer.data()), static_cast<std::size_t>(size));
}

// Lenient, since the caller checks the result by encoding it again.
std::string from_base64(std::string_view text) {
  if (text.size() > longest_base64) return "";
  Buffer buffer{};
  const int padding = text.ends_with("==") ? 2 : static_cast<int>(text.ends_with('='));
  const int size = EVP_DecodeBlock(buffer.data(), bytes_of(text), static_cast<int>(text.size())) - padding;
  return {buffer.begin(), buffer.begin() + std::max(size, 0)};
}

}  // namespace

std::string to_gid(const xa::Xid& xid) {
  std::string gid = std::to_string(xid.format());
  gid.reserve(gid.size() + (2 * sizeof(Buffer)));
  for (const std::string_view part : {xid.gtrid(), xid.bqual()}) append_base64(gid.append("_"), part);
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
