// The decoder of SQLite's redo record. An input is tried as a whole file, and as the body of a sound record.
#include "rm_adapters/sqlite/redo.hpp"

#include "tests/fuzz/target.hpp"

namespace flextx::test::fuzz {
namespace {

using rm::sqlite::decode_redo;
using rm::sqlite::encode;
using rm::sqlite::Redo;
using rm::sqlite::redo_header_size;

std::string sealed(std::string_view body, std::uint32_t version = 1) {
  const std::string checked = base::Encoder().u32(version).counted(body).take();
  return base::Encoder().raw("flextxRD").u32(base::crc32c(checked)).raw(checked).take();
}

void check_rewrite(const Redo& redo) {
  std::string bytes = encode(redo);
  require(bytes == sealed(bytes.substr(redo_header_size), redo.creates_step_table ? 2 : 1),
          "this target seals a body as the encoder does");
  // By their bytes, since a NaN does not equal itself.
  require(encode(decode_redo(bytes + "tail").value()) == bytes, "a record survives a rewrite");

  const std::size_t at = base::crc32c(bytes) % bytes.size();
  require(!decode_redo(bytes.substr(0, at)), "a record that is cut short is ignored");
  bytes[at] ^= 1;
  require(!decode_redo(bytes), "a damaged record is ignored");
}

}  // namespace

std::vector<std::string> seeds() {
  const Row row{nullptr, -1, 2.5, "text", Blob{std::byte{0}, std::byte{0xFF}}};
  const std::string before = rm::sqlite::digest(row);
  const std::string record =
      encode(Redo{{1, "gtrid", "bqual"},
                  7,
                  {{"t", "CREATE TABLE t (a)", {{{1}, before, row}, {{2}, before}, {{"k", 3}, {}, row}}}},
                  {{"t", 3}}});
  return {record, record.substr(redo_header_size), encode(Redo{}).substr(redo_header_size)};
}

void check(std::string_view input) {
  if (const auto whole = unless_malformed([&] { return decode_redo(input); }); whole && *whole)
    check_rewrite(**whole);
  if (const auto inner = unless_malformed([&] { return decode_redo(sealed(input)); })) {
    require(inner->has_value(), "a record with a sound checksum is never taken for a torn one");
    check_rewrite(**inner);
  }
}

}  // namespace flextx::test::fuzz
