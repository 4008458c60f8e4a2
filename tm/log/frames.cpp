#include "tm/log/frames.hpp"

#include <optional>

namespace flextx::tm::format {
namespace {

using base::Decoder;
using base::Encoder;
using base::Malformed;

constexpr std::string_view frame_magic = "\xF7TXF";
constexpr std::uint32_t version = 1;

// The offset is part of the checksum, so bytes that merely look like a frame are not taken for one.
std::uint32_t checksum(std::uint64_t offset, std::string_view records) {
  return base::crc32c(records) ^ base::crc32c(Encoder().u64(offset).u64(records.size()).bytes());
}

std::optional<std::string_view> frame_at(std::string_view bytes, std::size_t offset) {
  const std::string_view rest = bytes.substr(offset);
  if (rest.size() < frame_overhead || !rest.starts_with(frame_magic)) return std::nullopt;
  Decoder in(rest.substr(frame_magic.size()));
  const std::uint32_t expected = in.u32();
  const std::uint32_t size = in.u32();
  if (size > rest.size() - frame_overhead) return std::nullopt;
  const std::string_view records = in.raw(size);
  return checksum(offset, records) == expected ? std::optional(records) : std::nullopt;
}

// A frame is synced before the next is written, so a good frame proves that all before it was once good.
void require_torn_tail(std::string_view bytes, std::size_t end) {
  for (auto at = bytes.find(frame_magic, end); at != std::string_view::npos;
       at = bytes.find(frame_magic, at + 1)) {
    if (frame_at(bytes, at)) throw Malformed("it is damaged at byte " + std::to_string(end));
  }
}

}  // namespace

std::string header(std::string_view magic, const Header& ids) {
  Encoder out;
  out.raw(magic).u32(version).raw(to_bytes(ids.log)).raw(to_bytes(ids.incarnation));
  return out.u32(base::crc32c(out.bytes())).take();
}

Header read_header(std::string_view bytes, std::string_view magic) {
  if (bytes.size() < header_size || !bytes.starts_with(magic)) throw Malformed("its header is missing");
  Decoder in(bytes.substr(magic.size()));
  const std::uint32_t found = in.u32();
  const Header ids{uuid_from_bytes(in.raw(16)), uuid_from_bytes(in.raw(16))};
  if (in.u32() != base::crc32c(bytes.substr(0, header_size - 4))) throw Malformed("its header is damaged");
  if (found != version)
    throw Malformed("it has format version " + std::to_string(found) + ", from a newer flextx");
  return ids;
}

std::string frame(std::uint64_t offset, std::string_view records) {
  return Encoder().raw(frame_magic).u32(checksum(offset, records)).counted(records).take();
}

std::string whole_file(const std::string& header, std::string_view records) {
  return header + frame(header_size, records);
}

std::string_view first_frame(std::string_view bytes) {
  // It was synced before the file got its name, so it cannot be torn.
  if (const auto records = frame_at(bytes, header_size)) return *records;
  throw Malformed("it is damaged at byte " + std::to_string(header_size));
}

std::optional<std::uint64_t> size_with_first_frame(std::string_view start) {
  constexpr std::size_t records = header_size + frame_overhead;
  if (start.size() < records) return std::nullopt;
  return records + Decoder(start.substr(records - sizeof(std::uint32_t))).u32();
}

void for_each_frame(std::string_view bytes, const std::function<void(std::string_view)>& visit) {
  std::size_t offset = header_size;
  for (std::optional records = first_frame(bytes); records; records = frame_at(bytes, offset)) {
    visit(*records);
    offset += frame_overhead + records->size();
  }
  require_torn_tail(bytes, offset);
}

}  // namespace flextx::tm::format
