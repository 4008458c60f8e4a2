// The primitives of every stored format: little-endian integers, counted strings and CRC-32C.
#pragma once

#include <boost/endian/conversion.hpp>
#include <concepts>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>

namespace flextx::base {

std::uint32_t crc32c(std::string_view bytes);

class Malformed : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

class Encoder {
 public:
  Encoder& u8(std::uint8_t value) { return integer(value); }
  Encoder& u32(std::uint32_t value) { return integer(value); }
  Encoder& u64(std::uint64_t value) { return integer(value); }
  // Seven bits to a byte, the lowest first.
  Encoder& varint(std::uint64_t value);
  Encoder& raw(std::string_view bytes);
  Encoder& counted(std::string_view bytes);

  const std::string& bytes() const { return bytes_; }
  std::string take() { return std::move(bytes_); }

 private:
  template <std::unsigned_integral T>
  Encoder& integer(T value) {
    boost::endian::native_to_little_inplace(value);
    return raw({reinterpret_cast<const char*>(&value), sizeof value});
  }

  std::string bytes_;
};

// Reads what an Encoder wrote. Throws Malformed rather than read past the end.
class Decoder {
 public:
  explicit Decoder(std::string_view bytes) : rest_(bytes) {}

  std::uint8_t u8() { return integer<std::uint8_t>(); }
  std::uint32_t u32() { return integer<std::uint32_t>(); }
  std::uint64_t u64() { return integer<std::uint64_t>(); }
  std::uint64_t varint();
  std::string_view raw(std::size_t size);
  std::string_view counted() { return raw(u32()); }

  bool done() const { return rest_.empty(); }

 private:
  template <std::unsigned_integral T>
  T integer() {
    const auto* bytes = reinterpret_cast<const unsigned char*>(raw(sizeof(T)).data());
    return boost::endian::endian_load<T, sizeof(T), boost::endian::order::little>(bytes);
  }

  std::string_view rest_;
};

std::string to_base64(std::string_view bytes);
// Lenient, so check the result by encoding it again.
std::string from_base64(std::string_view text);

}  // namespace flextx::base
