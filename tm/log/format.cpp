#include "tm/log/format.hpp"

#include <algorithm>
#include <utility>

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

constexpr std::string_view identity_magic = "flextxID";
constexpr std::string_view incarnation_magic = "flextxRN";
constexpr std::string_view heuristic_magic = "flextxHR";
constexpr std::string_view note_magic = "flextxNT";
constexpr std::uint8_t row_version = 1;

enum class Record : std::uint8_t { commit_record = 1, drop = 2, script = 3, superior = 4 };

// A branch that has finished is written as a participant whose prepare token is its outcome, or empty.
CommitRecord::Participant as_participant(const CommitRecord::Finished& branch) {
  return {branch.resource, branch.outcome ? std::string(1, static_cast<char>(*branch.outcome)) : ""};
}

bool is_outcome(Outcome outcome) { return outcome >= Outcome::committed && outcome <= Outcome::hazard; }

CommitRecord::Finished as_finished(const CommitRecord::Participant& written) {
  CommitRecord::Finished branch{written.resource};
  if (written.prepare_token.size() == 1 && is_outcome(Outcome{written.prepare_token.front()}))
    branch.outcome = Outcome{written.prepare_token.front()};
  return branch;
}

void add_branches(Encoder& out, const std::vector<CommitRecord::Participant>& branches) {
  out.u32(static_cast<std::uint32_t>(branches.size()));
  for (const auto& branch : branches) out.counted(branch.resource).counted(branch.prepare_token);
}

void add_branches(Encoder& out, const std::vector<CommitRecord::Finished>& branches) {
  std::vector<CommitRecord::Participant> written;
  written.reserve(branches.size());
  for (const CommitRecord::Finished& branch : branches) written.push_back(as_participant(branch));
  add_branches(out, written);
}

std::vector<CommitRecord::Participant> read_branches(Decoder& in) {
  std::vector<CommitRecord::Participant> branches;
  for (std::uint32_t count = in.u32(); count > 0; --count)
    branches.push_back({std::string(in.counted()), std::string(in.counted())});
  return branches;
}

// A part of a caption is written as a participant without a name, whose prepare token starts with one of
// these.
enum class Part : char { label = 1, key = 2, origin = 3 };

CommitRecord::Participant as_participant(Part part, std::string_view text) {
  return {"", std::string(1, static_cast<char>(part)).append(text)};
}

std::string find_part(Part part, const std::vector<CommitRecord::Participant>& written) {
  for (const CommitRecord::Participant& one : written) {
    if (one.resource.empty() && one.prepare_token.starts_with(static_cast<char>(part)))
      return one.prepare_token.substr(1);
  }
  return "";
}

// What a commit record holds only for the operator, as the branches of an extra record.
std::vector<CommitRecord::Participant> extras_of(const CommitRecord& record) {
  std::vector<CommitRecord::Participant> extras(record.finished.size());
  std::ranges::transform(record.finished, extras.begin(),
                         [](const auto& branch) { return as_participant(branch); });
  if (!record.label.empty()) extras.push_back(as_participant(Part::label, record.label));
  if (!record.key.empty()) extras.push_back(as_participant(Part::key, record.key));
  return extras;
}

void take_extras(CommitRecord& record, const std::vector<CommitRecord::Participant>& extras) {
  record.label = find_part(Part::label, extras);
  record.key = find_part(Part::key, extras);
  for (const CommitRecord::Participant& one : extras) {
    if (!one.resource.empty()) record.finished.push_back(as_finished(one));
  }
}

void apply(std::string_view records, CommitRecords& decisions) {
  for (Decoder in(records); !in.done();) {
    const Record type{in.u8()};
    const std::uint64_t sequence = in.u64();
    if (type == Record::drop) {
      decisions.erase(sequence);
    } else if (type == Record::commit_record) {
      const CommitRecord earlier = std::exchange(decisions[sequence], {sequence, read_branches(in)});
      take_extras(decisions[sequence], earlier.participants);
    } else if (type == Record::script) {
      auto& participants = decisions[sequence].participants;
      const std::uint32_t index = in.u32();
      if (index >= participants.size()) throw Malformed("it holds the statements of a branch that it lacks");
      participants[index].script = in.counted();
    } else if (type == Record::superior) {
      if (!decisions.contains(sequence)) throw Malformed("it holds the superior of a decision that it lacks");
      decisions[sequence].superior = {std::string(in.counted()), std::string(in.counted())};
    } else {
      throw Malformed("it holds a record of an unknown type");
    }
  }
}

constexpr std::string_view journal_magic = "flextxPL";
constexpr std::string_view claim_magic = "flextxKY";

enum class JournalRecord : std::uint8_t { slots = 1, erasure = 2 };

void start_record(base::Encoder& records, JournalRecord type, const TransactionId& plan) {
  records.u8(static_cast<std::uint8_t>(type)).raw(to_bytes(plan.incarnation)).u64(plan.sequence);
}

void apply(std::string_view records, StoredPlans& plans, const std::optional<TransactionId>& only) {
  for (base::Decoder in(records); !in.done();) {
    const JournalRecord type{in.u8()};
    const TransactionId plan{uuid_from_bytes(in.raw(Uuid::static_size())), in.u64()};
    if (type == JournalRecord::erasure) {
      plans.erase(plan);
    } else if (type == JournalRecord::slots) {
      for (std::uint32_t count = in.u32(); count > 0; --count) {
        const std::uint32_t slot = in.u32();
        const std::string_view bytes = in.counted();
        if (!only || plan == *only) plans[plan][slot] = bytes;
      }
    } else {
      throw base::Malformed("it holds a record of an unknown type");
    }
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

std::vector<std::string> whole_frames(std::string_view bytes) {
  std::vector<std::string> found;
  for (auto at = bytes.find(frame_magic); at != std::string_view::npos; at = bytes.find(frame_magic, at)) {
    const std::optional<std::string_view> records = frame_at(bytes, at);
    if (records) found.emplace_back(*records);
    at += records ? frame_overhead + records->size() : 1;
  }
  return found;
}

std::string identity_file(const Uuid& log) { return header(identity_magic, {log, {}}); }

Uuid read_identity_file(std::string_view bytes) { return read_header(bytes, identity_magic).log; }

void add_decision(Encoder& records, const CommitRecord& commit_record) {
  // Release 1.0 refuses a new type of record, but lets a decision replace an earlier one with its number.
  if (const auto extras = extras_of(commit_record); !extras.empty())
    add_branches(records.u8(static_cast<std::uint8_t>(Record::commit_record)).u64(commit_record.sequence),
                 extras);
  add_branches(records.u8(static_cast<std::uint8_t>(Record::commit_record)).u64(commit_record.sequence),
               commit_record.participants);
  for (std::uint32_t i = 0; i < commit_record.participants.size(); ++i) {
    const std::string& script = commit_record.participants[i].script;
    if (!script.empty())
      records.u8(static_cast<std::uint8_t>(Record::script))
          .u64(commit_record.sequence)
          .u32(i)
          .counted(script);
  }
  if (const auto& superior = commit_record.superior) {
    records.u8(static_cast<std::uint8_t>(Record::superior)).u64(commit_record.sequence);
    records.counted(superior->peer).counted(superior->branch);
  }
}

void add_drop(Encoder& records, std::uint64_t sequence) {
  records.u8(static_cast<std::uint8_t>(Record::drop)).u64(sequence);
}

// No transaction has the number 0, and to every release this is a decision that was dropped at once.
std::string origin_records(std::string_view origin) {
  if (origin.empty()) return "";
  Encoder records;
  add_decision(records, {0, {as_participant(Part::origin, origin)}});
  add_drop(records, 0);
  return records.take();
}

std::string read_origin(std::string_view incarnation_file) {
  read_header(incarnation_file, incarnation_magic);
  Decoder in(first_frame(incarnation_file));
  if (in.done() || Record{in.u8()} != Record::commit_record || in.u64() != 0) return "";
  return find_part(Part::origin, read_branches(in));
}

std::string incarnation_header(const Uuid& log, const Uuid& incarnation) {
  return header(incarnation_magic, {log, incarnation});
}

std::string incarnation_file(const Uuid& log, const Uuid& incarnation, std::string_view records) {
  return whole_file(incarnation_header(log, incarnation), records);
}

CommitRecords read_incarnation_file(std::string_view bytes, const Uuid& log, const Uuid& incarnation) {
  const Header ids = read_header(bytes, incarnation_magic);
  if (ids.log != log) throw Malformed("it belongs to another log, " + to_text(ids.log));
  if (ids.incarnation != incarnation)
    throw Malformed("it belongs to another run, " + to_text(ids.incarnation));
  CommitRecords decisions;
  for_each_frame(bytes, [&](std::string_view records) { apply(records, decisions); });
  return decisions;
}

std::string row(std::string_view content) { return Encoder().u8(row_version).raw(content).take(); }

std::string_view row_content(std::string_view bytes) {
  if (Decoder(bytes).u8() != row_version) throw Malformed("it was written by a newer flextx");
  return bytes.substr(1);
}

std::string decision_row(const CommitRecord& commit_record) {
  Encoder records;
  add_decision(records, commit_record);
  return row(records.bytes());
}

std::optional<CommitRecord> read_decision_row(std::string_view bytes) {
  const std::string_view records = row_content(bytes);
  if (records.empty()) return std::nullopt;
  CommitRecords decisions;
  apply(records, decisions);
  if (decisions.size() != 1) throw Malformed("it does not hold one decision");
  return std::move(decisions.begin()->second);
}

std::string note_file(const Uuid& log, std::string_view content) {
  return whole_file(header(note_magic, {log, {}}), content);
}

std::string read_note_file(std::string_view bytes) {
  read_header(bytes, note_magic);
  return std::string(first_frame(bytes));
}

std::string heuristic_file(const Uuid& log, const Heuristic& heuristic) {
  Encoder record;
  record.u64(heuristic.transaction.sequence).counted(heuristic.resource);
  record.u8(static_cast<std::uint8_t>(heuristic.outcome)).counted(heuristic.detail);
  const bool has_caption = heuristic.caption != Caption();
  if (heuristic.is_forced || !heuristic.others.empty() || has_caption)
    add_branches(record.u8(heuristic.is_forced ? 1 : 0), heuristic.others);
  if (has_caption)
    record.counted(heuristic.caption.label).counted(heuristic.caption.key).counted(heuristic.caption.origin);
  return whole_file(header(heuristic_magic, {log, heuristic.transaction.incarnation}), record.bytes());
}

Heuristic read_heuristic_file(std::string_view bytes) {
  const Uuid incarnation = read_header(bytes, heuristic_magic).incarnation;
  Decoder in(first_frame(bytes));
  Heuristic heuristic{
      {incarnation, in.u64()}, std::string(in.counted()), Outcome{in.u8()}, std::string(in.counted())};
  if (!is_outcome(heuristic.outcome)) throw Malformed("it holds an unknown outcome");
  if (in.done()) return heuristic;
  heuristic.is_forced = in.u8() != 0;
  std::ranges::transform(read_branches(in), std::back_inserter(heuristic.others), as_finished);
  if (!in.done())
    heuristic.caption = {std::string(in.counted()), std::string(in.counted()), std::string(in.counted())};
  return heuristic;
}

std::optional<std::pair<TransactionId, std::string>> parse_branch_name(std::string_view name) {
  const std::size_t dot = name.find('.', name.find('.') + 1);
  const std::optional<TransactionId> id = parse_transaction_id(name.substr(0, dot));
  if (!id || dot == std::string_view::npos) return std::nullopt;
  return std::pair(*id, std::string(name.substr(dot + 1)));
}

Heuristic salvage_heuristic(std::string_view name, std::string_view bytes) try {
  return read_heuristic_file(bytes);
} catch (const Malformed& error) {
  const auto branch = parse_branch_name(name);
  if (!branch) throw;
  return {branch->first, branch->second, Outcome::hazard,
          std::string("its record in the log cannot be read: ") + error.what()};
}

std::string journal_header(const Header& ids) { return header(journal_magic, ids); }

void add_slots(base::Encoder& records, const TransactionId& plan, const Slots& slots) {
  start_record(records, JournalRecord::slots, plan);
  records.u32(static_cast<std::uint32_t>(slots.size()));
  for (const auto& [slot, bytes] : slots) records.u32(slot).counted(bytes);
}

void add_erasure(base::Encoder& records, const TransactionId& plan) {
  start_record(records, JournalRecord::erasure, plan);
}

StoredPlans read_journal_records(std::string_view records, const std::optional<TransactionId>& only) {
  StoredPlans plans;
  apply(records, plans, only);
  return plans;
}

JournalContent read_journal_file(std::string_view bytes, const Uuid& log,
                                 const std::optional<TransactionId>& only) {
  const Header ids = read_header(bytes, journal_magic);
  if (ids.log != log) throw base::Malformed("it belongs to another log, " + to_text(ids.log));
  JournalContent content{ids.incarnation};
  for_each_frame(bytes, [&](std::string_view records) { apply(records, content.plans, only); });
  return content;
}

std::string claim_file(const Uuid& log, std::string_view key, const IdempotencyRecord& claim) {
  base::Encoder record;
  record.u64(claim.plan.sequence).counted(key).counted(claim.digest).counted(claim.report);
  record.u64(claim.expires ? static_cast<std::uint64_t>(claim.expires->time_since_epoch().count()) : 0);
  return whole_file(header(claim_magic, {log, claim.plan.incarnation}), record.bytes());
}

std::pair<std::string, IdempotencyRecord> read_claim_file(std::string_view bytes) {
  IdempotencyRecord claim{{read_header(bytes, claim_magic).incarnation}};
  base::Decoder in(first_frame(bytes));
  claim.plan.sequence = in.u64();
  std::string key(in.counted());
  claim.digest = in.counted();
  claim.report = in.counted();
  if (const std::uint64_t expires = in.u64(); expires != 0)
    claim.expires = base::Moment(base::Duration(static_cast<std::int64_t>(expires)));
  return {std::move(key), std::move(claim)};
}

}  // namespace flextx::tm::format
