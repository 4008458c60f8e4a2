#include "tm/log/format.hpp"

#include <optional>

namespace flextx::tm::format {
namespace {

using base::Decoder;
using base::Encoder;
using base::Malformed;

constexpr std::string_view identity_magic = "flextxID";
constexpr std::string_view run_magic = "flextxRN";
constexpr std::string_view heuristic_magic = "flextxHR";
constexpr std::string_view frame_magic = "\xF7TXF";
constexpr std::uint32_t version = 1;
constexpr std::size_t header_size = 48;
constexpr std::size_t frame_overhead = 12;

enum class Record : std::uint8_t { decision = 1, drop = 2 };

struct Header {
  Uuid log;
  Uuid run;
};

std::string header(std::string_view magic, const Header& ids) {
  Encoder out;
  out.raw(magic).u32(version).raw(to_bytes(ids.log)).raw(to_bytes(ids.run));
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

std::string_view first_frame(std::string_view bytes) {
  // It was synced before the file got its name, so it cannot be torn.
  if (const auto records = frame_at(bytes, header_size)) return *records;
  throw Malformed("it is damaged at byte " + std::to_string(header_size));
}

// A frame is synced before the next is written, so a good frame proves that all before it was once good.
void require_torn_tail(std::string_view bytes, std::size_t end) {
  for (auto at = bytes.find(frame_magic, end); at != std::string_view::npos;
       at = bytes.find(frame_magic, at + 1)) {
    if (frame_at(bytes, at)) throw Malformed("it is damaged at byte " + std::to_string(end));
  }
}

void apply(std::string_view records, Decisions& decisions) {
  for (Decoder in(records); !in.done();) {
    const Record type{in.u8()};
    const std::uint64_t sequence = in.u64();
    if (type == Record::drop) {
      decisions.erase(sequence);
    } else if (type == Record::decision) {
      Decision& decision = decisions[sequence] = {sequence};
      for (std::uint32_t count = in.u32(); count > 0; --count) {
        decision.participants.push_back({std::string(in.counted()), std::string(in.counted())});
      }
    } else {
      throw Malformed("it holds a record of an unknown type");
    }
  }
}

}  // namespace

std::string identity_file(const Uuid& log) { return header(identity_magic, {log, {}}); }

Uuid read_identity_file(std::string_view bytes) { return read_header(bytes, identity_magic).log; }

void add_decision(Encoder& records, const Decision& decision) {
  records.u8(static_cast<std::uint8_t>(Record::decision)).u64(decision.sequence);
  records.u32(static_cast<std::uint32_t>(decision.participants.size()));
  for (const auto& participant : decision.participants) {
    records.counted(participant.resource).counted(participant.receipt);
  }
}

void add_drop(Encoder& records, std::uint64_t sequence) {
  records.u8(static_cast<std::uint8_t>(Record::drop)).u64(sequence);
}

std::string frame(std::uint64_t offset, std::string_view records) {
  return Encoder().raw(frame_magic).u32(checksum(offset, records)).counted(records).take();
}

std::string run_file(const Uuid& log, const Uuid& run, std::string_view records) {
  return header(run_magic, {log, run}) + frame(header_size, records);
}

Decisions read_run_file(std::string_view bytes, const Uuid& log, const Uuid& run) {
  const Header ids = read_header(bytes, run_magic);
  if (ids.log != log) throw Malformed("it belongs to another log, " + to_text(ids.log));
  if (ids.run != run) throw Malformed("it belongs to another run, " + to_text(ids.run));
  Decisions decisions;
  std::size_t offset = header_size;
  for (std::optional records = first_frame(bytes); records; records = frame_at(bytes, offset)) {
    apply(*records, decisions);
    offset += frame_overhead + records->size();
  }
  require_torn_tail(bytes, offset);
  return decisions;
}

std::string heuristic_file(const Uuid& log, const Heuristic& heuristic) {
  Encoder record;
  record.u64(heuristic.transaction.sequence).counted(heuristic.resource);
  record.u8(static_cast<std::uint8_t>(heuristic.outcome)).counted(heuristic.detail);
  return header(heuristic_magic, {log, heuristic.transaction.run}) + frame(header_size, record.bytes());
}

Heuristic read_heuristic_file(std::string_view bytes) {
  const Uuid run = read_header(bytes, heuristic_magic).run;
  Decoder in(first_frame(bytes));
  Heuristic heuristic{
      {run, in.u64()}, std::string(in.counted()), Outcome{in.u8()}, std::string(in.counted())};
  if (heuristic.outcome < Outcome::committed || heuristic.outcome > Outcome::hazard) {
    throw Malformed("it holds an unknown outcome");
  }
  return heuristic;
}

}  // namespace flextx::tm::format
