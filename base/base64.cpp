#include "base/base64.hpp"

#include <openssl/evp.h>

#include <algorithm>

namespace flextx::base {
namespace {

const unsigned char* bytes_of(std::string_view text) {
  return reinterpret_cast<const unsigned char*>(text.data());
}

unsigned char* room_in(std::string& text) { return reinterpret_cast<unsigned char*>(text.data()); }

}  // namespace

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
