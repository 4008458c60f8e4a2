// The bytes of the logs, as docs/log-format.md describes them. Decoders throw base::Malformed.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "base/bytes.hpp"
#include "tm/log/decision_log.hpp"
#include "tm/log/plan_store.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm::format {

// What every file of the directory log is made of: a header, and frames of records. Decoders throw
// base::Malformed.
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

// For a file that is never synced, in which any frame may be torn or missing.
std::vector<std::string> whole_frames(std::string_view bytes);

using CommitRecords = std::map<std::uint64_t, CommitRecord>;

std::string identity_file(const Uuid& log);
Uuid read_identity_file(std::string_view bytes);

// An incarnation's file is a header, then frames of records, then zeros.
void add_decision(base::Encoder& records, const CommitRecord& commit_record);
void add_drop(base::Encoder& records, std::uint64_t sequence);
// What a file's first frame starts with. Empty if the origin is.
std::string origin_records(std::string_view origin);
std::string read_origin(std::string_view incarnation_file);
std::string incarnation_header(const Uuid& log, const Uuid& incarnation);
// The header and a first frame.
std::string incarnation_file(const Uuid& log, const Uuid& incarnation, std::string_view records);
// The decisions that have not been dropped. Only the last frame may be torn.
CommitRecords read_incarnation_file(std::string_view bytes, const Uuid& log, const Uuid& incarnation);

// A row of a table log that is not the image of a file starts with its version.
std::string row(std::string_view content);
std::string_view row_content(std::string_view bytes);
std::string decision_row(const CommitRecord& commit_record);
inline std::string abort_row() { return row(""); }
// Empty for an abort.
std::optional<CommitRecord> read_decision_row(std::string_view bytes);

std::string note_file(const Uuid& log, std::string_view content);
std::string read_note_file(std::string_view bytes);

// "<run>.<number>.<branch>"
std::optional<std::pair<TransactionId, std::string>> parse_branch_name(std::string_view name);

std::string heuristic_file(const Uuid& log, const Heuristic& heuristic);
Heuristic read_heuristic_file(std::string_view bytes);
// The same, but a damaged record is a hazard for the branch that its name gives.
Heuristic salvage_heuristic(std::string_view name, std::string_view bytes);

// The bytes of journals and keys, as docs/log-format.md describes them. Decoders throw
// base::Malformed.
std::string journal_header(const Header& ids);
void add_slots(base::Encoder& records, const TransactionId& plan, const Slots& slots);
void add_erasure(base::Encoder& records, const TransactionId& plan);

// With `only`, the other plans are left out.
StoredPlans read_journal_records(std::string_view records, const std::optional<TransactionId>& only = {});

struct JournalContent {
  Uuid incarnation;  // that made it
  StoredPlans plans;
};

JournalContent read_journal_file(std::string_view bytes, const Uuid& log,
                                 const std::optional<TransactionId>& only = {});

std::string claim_file(const Uuid& log, std::string_view key, const IdempotencyRecord& claim);
std::pair<std::string, IdempotencyRecord> read_claim_file(std::string_view bytes);

}  // namespace flextx::tm::format
