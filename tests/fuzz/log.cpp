// The decoders of the logs. An input is tried as a whole file, and as the contents of a sound frame.
#include "tests/fuzz/target.hpp"
#include "tm/log/format.hpp"
#include "tm/logical/script.hpp"

namespace flextx::test::fuzz {
namespace {

namespace format = tm::format;

const tm::Uuid log_id = tm::uuid_from_bytes("0123456789abcdef");
const tm::Uuid run_id = tm::uuid_from_bytes("fedcba9876543210");
const tm::Heuristic sample{{run_id, 7}, "orders", tm::Outcome::mixed,        "by hand",
                           false,       {},       {"label", "key", "origin"}};

std::optional<format::CommitRecords> read_incarnation(std::string_view file) {
  return unless_malformed([&] { return format::read_incarnation_file(file, log_id, run_id); });
}

std::string records_of(const format::CommitRecords& decisions) {
  base::Encoder records;
  for (const auto& [sequence, commit_record] : decisions) format::add_decision(records, commit_record);
  return records.take();
}

std::string incarnation_file(std::string_view records) {
  return format::incarnation_file(log_id, run_id, records);
}

std::size_t header_size() { return incarnation_file("").size() - format::frame(0, "").size(); }

void check_run_file(std::string_view file) {
  const auto decisions = read_incarnation(file);
  if (decisions)
    require(read_incarnation(incarnation_file(records_of(*decisions))) == decisions,
            "decisions survive a rewrite");
}

void check_heuristic_file(std::string_view file) {
  const auto heuristic = unless_malformed([&] { return format::read_heuristic_file(file); });
  if (!heuristic) return;
  require(format::read_heuristic_file(format::heuristic_file(log_id, *heuristic)) == *heuristic,
          "a heuristic outcome survives a rewrite");
}

void check_identity_file(std::string_view file) {
  const auto id = unless_malformed([&] { return format::read_identity_file(file); });
  if (id)
    require(format::read_identity_file(format::identity_file(*id)) == *id, "an identity survives a rewrite");
}

void check_row(std::string_view row) {
  const auto commit_record = unless_malformed([&] { return format::read_decision_row(row); });
  if (commit_record && *commit_record)
    require(format::read_decision_row(format::decision_row(**commit_record)) == *commit_record,
            "a row survives a rewrite");
}

void check_script(std::string_view bytes) {
  const auto script = unless_malformed([&] { return tm::Script(bytes); });
  if (script)
    require(tm::Script(script->encode()).describe() == script->describe(), "a script survives a rewrite");
}

// The input, as a prepare token, goes in a second frame that is then torn or damaged.
void check_second_frame(std::string_view input) {
  const format::CommitRecords first{{1, {1, {{"orders", "receipt"}}}}};
  const format::CommitRecords second{{2, {2, {{"stock", std::string(input)}}}}};
  const std::string start = incarnation_file(records_of(first));
  std::string frame = format::frame(start.size(), records_of(second));
  const std::size_t at = base::crc32c(input) % frame.size();
  require(read_incarnation(start + frame) == format::CommitRecords{*first.begin(), *second.begin()},
          "frames add up");
  require(read_incarnation(start + frame.substr(0, at)) == first, "a torn last frame is ignored");

  frame[at] ^= 1;
  require(!read_incarnation(start + frame + format::frame(start.size() + frame.size(), records_of(first))),
          "damage before a sound frame is refused");
}

}  // namespace

std::vector<std::string> seeds() {
  base::Encoder records;
  format::add_decision(records, {1, {{"orders", "receipt"}, {"stock", ""}}});
  format::add_decision(records, {2, {{"cache", "x", "script"}}});
  format::add_drop(records, 1);
  const std::string run = incarnation_file(records.bytes());
  const std::string heuristic = format::heuristic_file(log_id, sample);
  return {records.bytes(),
          run + format::frame(run.size(), records.bytes()) + std::string(16, '\0'),
          heuristic,
          heuristic.substr(incarnation_file("").size()),
          format::identity_file(log_id),
          format::decision_row({3, {{"orders", "1", "script"}}}),
          std::string("\1\2\1\3sql\1\1n\1\7\1\1")};
}

void check(std::string_view input) {
  check_identity_file(input);
  check_run_file(input);
  check_run_file(incarnation_file(input));
  check_run_file(incarnation_file("") += input);
  check_heuristic_file(input);
  check_heuristic_file(format::heuristic_file(log_id, sample).substr(0, header_size()) +
                       format::frame(header_size(), input));
  check_second_frame(input);
  check_row(input);
  check_script(input);
}

}  // namespace flextx::test::fuzz
