#include <cstdlib>

#include "tests/integration/sqlite/driver.hpp"
#include "tests/integration/sqlite/workload.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

using Lines = std::vector<std::string>;

std::string only_in(const Lines& these, const Lines& those, const std::string& label) {
  Lines found;
  std::ranges::set_difference(these, those, std::back_inserter(found));
  std::string text;
  for (const std::string& line : found) text += label + line.substr(0, 200) + "\n";
  return text;
}

std::string difference(const Lines& found, const Lines& expected) {
  return only_in(found, expected, "extra: ") + only_in(expected, found, "missing: ");
}

// Does the same work on two copies of a database: one commits, and the other is prepared, killed and
// recovered. Says what is wrong with the second, if anything. Throws if its branch votes no.
std::string faults_of_replay(const Schema& schema, const std::string& journal_mode, const Script& history,
                             Script work) {
  const Scratch scratch;
  const std::string plain_url = "sqlite:" + (scratch / "plain.db").string();
  populate({Engine::sqlite, plain_url}, schema, history);
  const Database crashed(Engine::sqlite);
  copy_file(scratch / "plain.db", file_of(crashed), std::filesystem::copy_options::overwrite_existing);
  crashed.query("PRAGMA journal_mode = " + journal_mode);

  // Makes the branch a writer, whatever the rest turns out to do.
  work.insert(work.begin(), "DELETE FROM " + schema.table + " WHERE 0");
  const Client plain(Engine::sqlite, plain_url);
  const Lines before = dump(plain);
  plain.query("PRAGMA foreign_keys = ON; BEGIN");
  const std::string results = play(plain, schema, work);
  plain.query("COMMIT");

  crash_after_prepare(crashed, [&](Driver& driver) {
    if (play(driver.client(), schema, work) != results)
      throw std::runtime_error("a statement fared differently in the branch");
  });
  Driver recoverer(crashed);
  if (dump(recoverer.client()) != before) return "the work shows before its commit";
  if (recoverer.commit() != XA_OK) return recoverer.error();
  if (!recoverer.recover().empty()) return "the branch is still listed";
  const std::string integrity = recoverer.query("PRAGMA integrity_check").at(0).at(0);
  return integrity != "ok" ? integrity : difference(dump(recoverer.client()), dump(plain));
}

TEST_CASE("random work that is replayed after a crash leaves what a plain commit leaves") {
  const char* const given = std::getenv("RC_PARAMS");
  const Variable parameters("RC_PARAMS", given != nullptr ? given : "seed=1 max_success=250");
  // Only a process dies here, so syncs would add nothing but time.
  std::optional<Variable> in_memory;
  if (std::filesystem::is_directory("/dev/shm")) in_memory.emplace("TMPDIR", "/dev/shm");
  CHECK(rc::check([] {
    const Schema schema = *rc::gen::noShrink(rc::gen::elementOf(schemas()));
    const std::string journal_mode = *rc::gen::elementOf(journal_modes);
    const Script history = *scripts(schema);
    const Script work = *scripts(schema);
    RC_TAG(schema.name);
    RC_ASSERT(faults_of_replay(schema, journal_mode, history, work) == "");
  }));
}

TEST_CASE("work that is hard to record is replayed exactly") {
  const auto [name, sql] = GENERATE(table<std::string, std::string>({
      {"unique values",
       "UPDATE t SET b = 0 WHERE a = 1; UPDATE t SET b = 1 WHERE a = 2; UPDATE t SET b = 2 WHERE a = 1"},
      {"AUTOINCREMENT", "INSERT INTO t (b) VALUES (7), (8), (9); DELETE FROM t WHERE b IN (8, 9)"},
      {"a key that may be NULL", "INSERT INTO t (c) VALUES (1), (1)"},
      {"a NOCASE key", "UPDATE t SET a = 'A' WHERE a = 'a'"},
      {"a REAL key", "INSERT INTO t (a) VALUES (1e17), (1e300); UPDATE t SET b = 1"},
      {"a unique part of a key", "UPDATE t SET a = a || 'x'; DELETE FROM t WHERE b = 2"},
      {"UTF-16", "UPDATE t SET b = char(65279, 65535), c = CAST(x'00d84100' AS TEXT)"},
      {"no primary key", "WRITE BLOB 4"},
  }));
  CAPTURE(name);
  const Schema& schema = *std::ranges::find(schemas(), name, &Schema::name);
  // NOLINTNEXTLINE(readability-container-size-empty): a comparison prints the faults
  CHECK(faults_of_replay(schema, "wal", {}, {sql}) == "");
}

}  // namespace
}  // namespace flextx::test
