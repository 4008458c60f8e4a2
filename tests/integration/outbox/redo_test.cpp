// The sample of a redo record whose branch has created flextx_steps. It never changes.
#include "rm_adapters/sqlite/redo.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/scratch.hpp"

namespace flextx::test {
namespace {

TEST_CASE("version 2 of the SQLite redo record is version 1 of a branch that has created the step table") {
  const std::filesystem::path fixtures = std::filesystem::path(FLEXTX_SOURCE_DIR) / "tests/fixtures";
  rm::sqlite::Redo record = rm::sqlite::decode_redo(read_file(fixtures / "v1/redo")).value();
  CHECK(rm::sqlite::encode(record) == read_file(fixtures / "v1/redo"));
  record.creates_step_table = true;
  CHECK(rm::sqlite::encode(record) == read_file(fixtures / "v2/redo"));
  CHECK((rm::sqlite::decode_redo(read_file(fixtures / "v2/redo")) == record));
}

}  // namespace
}  // namespace flextx::test
