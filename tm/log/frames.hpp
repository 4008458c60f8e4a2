// What every file of the directory log is made of: a header, and frames of records. Decoders throw
// base::Malformed.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "base/bytes.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm::format {

struct Header {
  Uuid log;
  Uuid incarnation;
};

inline constexpr std::size_t header_size = 48;
inline constexpr std::size_t frame_overhead = 12;

// The magic is eight bytes.
std::string header(std::string_view magic, const Header& ids);
Header read_header(std::string_view bytes, std::string_view magic);

std::string frame(std::uint64_t offset, std::string_view records);
// A header and a first frame.
std::string whole_file(const std::string& header, std::string_view records);
std::string_view first_frame(std::string_view bytes);
// Where the first frame says that it ends, given the start of a file. Empty if that is too short to tell.
std::optional<std::uint64_t> size_with_first_frame(std::string_view start);
// Only the last frame may be torn.
void for_each_frame(std::string_view bytes, const std::function<void(std::string_view records)>& visit);

}  // namespace flextx::tm::format
