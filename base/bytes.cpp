#include "base/bytes.hpp"

#include <openssl/evp.h>

#include <algorithm>
#include <boost/crc.hpp>
#include <limits>

namespace flextx::base {
namespace {

const unsigned char* bytes_of(std::string_view text) {
  return reinterpret_cast<const unsigned char*>(text.data());
}

unsigned char* room_in(std::string& text) { return reinterpret_cast<unsigned char*>(text.data()); }

}  // namespace

std::uint32_t crc32c(std::string_view bytes) {
  boost::crc_optimal<32, 0x1EDC6F41, 0xFFFFFFFF, 0xFFFFFFFF, true, true> crc;
  crc.process_bytes(bytes.data(), bytes.size());
  return static_cast<std::uint32_t>(crc.checksum());
}

Encoder& Encoder::raw(std::string_view bytes) {
  constexpr std::size_t usual_size = 96;
  if (bytes_.size() + bytes.size() > bytes_.capacity()) bytes_.reserve(usual_size);
  bytes_ += bytes;
  return *this;
}

Encoder& Encoder::varint(std::uint64_t value) {
  for (; value >= 0x80; value >>= 7) bytes_ += static_cast<char>(value | 0x80);
  bytes_ += static_cast<char>(value);
  return *this;
}

Encoder& Encoder::counted(std::string_view bytes) {
  if (bytes.size() > std::numeric_limits<std::uint32_t>::max())
    throw std::length_error("a field exceeds 4 GiB");
  return u32(static_cast<std::uint32_t>(bytes.size())).raw(bytes);
}

std::uint64_t Decoder::varint() {
  std::uint64_t value = 0;
  for (int shift = 0; shift < 64; shift += 7) {
    const std::uint64_t byte = u8();
    value |= (byte & 0x7F) << shift;
    if (byte < 0x80) return value;
  }
  throw Malformed("a number is too long");
}

std::string_view Decoder::raw(std::size_t size) {
  if (size > rest_.size()) throw Malformed("a record ends in the middle of a field");
  const std::string_view bytes = rest_.substr(0, size);
  rest_.remove_prefix(size);
  return bytes;
}

std::string to_base64(std::string_view bytes) {
  std::string text((bytes.size() + 2) / 3 * 4, '\0');
  EVP_EncodeBlock(room_in(text), bytes_of(bytes), static_cast<int>(bytes.size()));
  return text;
}

std::string from_base64(std::string_view text) {
  std::string bytes(text.size(), '\0');
  const int padding = text.ends_with("==") ? 2 : static_cast<int>(text.ends_with('='));
  const int size = EVP_DecodeBlock(room_in(bytes), bytes_of(text), static_cast<int>(text.size())) - padding;
  bytes.resize(static_cast<std::size_t>(std::max(size, 0)));
  return bytes;
}

}  // namespace flextx::base
