#include "rm_adapters/sqlite/redo.hpp"

#include <openssl/sha.h>

#include <algorithm>
#include <array>
#include <bit>
#include <span>
#include <thread>

#include "base/bytes.hpp"
#include "xa/code.hpp"

namespace flextx::rm::sqlite {
namespace {

Blob to_blob(const xa::Xid& xid) {
  const std::string encoded = encode(xid);
  const auto bytes = std::as_bytes(std::span(encoded));
  return {bytes.begin(), bytes.end()};
}

using base::Decoder;
using base::Encoder;

constexpr std::string_view magic = "flextxRD";
// Release 1.0 would take the missing table for a conflict, so it must leave such a record alone.
enum Version : std::uint32_t { plain = 1, with_new_step_table = 2 };
constexpr std::size_t largest_record = std::size_t{1} << 30;
constexpr std::size_t digest_size = 16;

enum class Type : std::uint8_t { null, integer, real, text, blob };

struct ValueWriter {
  Encoder& out;

  Encoder& tag(Type type) const { return out.u8(static_cast<std::uint8_t>(type)); }
  void operator()(std::nullptr_t) const { tag(Type::null); }
  void operator()(std::int64_t integer) const { tag(Type::integer).u64(static_cast<std::uint64_t>(integer)); }
  void operator()(double real) const { tag(Type::real).u64(std::bit_cast<std::uint64_t>(real)); }
  void operator()(const std::string& text) const { tag(Type::text).counted(text); }
  void operator()(const Blob& blob) const {
    tag(Type::blob).counted({reinterpret_cast<const char*>(blob.data()), blob.size()});
  }
};

template <class T, class Write>
void write_list(Encoder& out, const std::vector<T>& items, Write write) {
  out.u32(static_cast<std::uint32_t>(items.size()));
  for (const T& item : items) write(out, item);
}

template <class Read>
auto read_list(Decoder& in, Read read) {
  std::vector<decltype(read(in))> items;
  for (std::uint32_t count = in.u32(); count > 0; --count) items.push_back(read(in));
  return items;
}

void write_row(Encoder& out, const Row& row) {
  write_list(out, row, [](Encoder& to, const Value& value) { std::visit(ValueWriter{to}, value.variant()); });
}

Value read_cell(Decoder& in) {
  switch (Type{in.u8()}) {
    case Type::null: return nullptr;
    case Type::integer: return static_cast<std::int64_t>(in.u64());
    case Type::real: return std::bit_cast<double>(in.u64());
    case Type::text: return in.counted();
    case Type::blob: {
      const std::string_view bytes = in.counted();
      const auto* const begin = reinterpret_cast<const std::byte*>(bytes.data());
      return Blob(begin, begin + bytes.size());
    }
  }
  throw base::Malformed("it holds a value of an unknown type");
}

Row read_row(Decoder& in) { return read_list(in, read_cell); }

void write_change(Encoder& out, const RowChange& change) {
  write_row(out, change.key);
  out.u8(change.before ? 1 : 0);
  if (change.before) out.counted(*change.before);
  out.u8(change.after ? 1 : 0);
  if (change.after) write_row(out, *change.after);
}

RowChange read_change(Decoder& in) {
  RowChange change{read_row(in)};
  if (in.u8() != 0) change.before = in.counted();
  if (in.u8() != 0) change.after = read_row(in);
  return change;
}

void write_table(Encoder& out, const TableChanges& table) {
  out.counted(table.name).counted(table.definition);
  write_list(out, table.rows, write_change);
}

TableChanges read_table(Decoder& in) {
  return {std::string(in.counted()), std::string(in.counted()), read_list(in, read_change)};
}

xa::Xid read_xid(Decoder& in) { return xa::Xid{static_cast<long>(in.u64()), in.counted(), in.counted()}; }

using namespace std::chrono_literals;

constexpr std::size_t most_bytes_kept = std::size_t{1} << 20;

// A file lock cannot be waited for with a deadline, so this polls, as SQLite's own busy handler does.
template <class Attempt>
bool poll_until(base::Instant deadline, Attempt attempt) {
  for (auto pause = 50us; !attempt(); pause = std::min<std::chrono::microseconds>(2 * pause, 2ms)) {
    if (base::has_passed(deadline)) return false;
    std::this_thread::sleep_for(pause);
  }
  return true;
}

}  // namespace

Marker Marker::read(const Database& database) {
  if (!database.has_table(marker_table)) return {};
  const auto row =
      database.first_row("SELECT serial, xid, origin, version FROM main.flextx_marker ORDER BY version DESC");
  if (!row) return {};
  if (row->at(3) != Value(1))
    throw xa::Failure(xa::Code::rm_error, "flextx_marker was written by a newer flextx");
  return {row->at(0).integer(), row->at(1).blob(), static_cast<std::uint32_t>(row->at(2).integer())};
}

Marker Marker::after(std::int64_t next_serial, const xa::Xid& branch) const {
  return {next_serial, to_blob(branch), serial == 0 ? base::crc32c(encode(branch)) : origin};
}

void Marker::write(const Database& database) const {
  database.execute(marker_ddl);
  // The application may still want the rowid of its own last insert.
  const sqlite3_int64 last_insert = sqlite3_last_insert_rowid(database.handle());
  database.first_row("INSERT OR REPLACE INTO main.flextx_marker VALUES (1, ?, ?, ?)", {serial, xid, origin});
  sqlite3_set_last_insert_rowid(database.handle(), last_insert);
}

bool Marker::names(const xa::Xid& branch) const { return xid == to_blob(branch); }

std::string encode(const Row& row) {
  Encoder out;
  write_row(out, row);
  return out.take();
}

std::string encode(const xa::Xid& xid) {
  return Encoder()
      .u64(static_cast<std::uint64_t>(xid.format()))
      .counted(xid.gtrid())
      .counted(xid.bqual())
      .take();
}

std::string digest(const Row& row) {
  const std::string bytes = encode(row);
  std::array<unsigned char, SHA256_DIGEST_LENGTH> hash{};
  SHA256(reinterpret_cast<const unsigned char*>(bytes.data()), bytes.size(), hash.data());
  return {hash.begin(), hash.begin() + digest_size};
}

std::string encode(const Redo& redo) {
  // The rows may be large, so the header is filled in afterwards instead of being put before a copy of them.
  Encoder out;
  out.raw(std::string(redo_header_size, '\0'))
      .raw(encode(redo.xid))
      .u64(static_cast<std::uint64_t>(redo.serial));
  write_list(out, redo.tables, write_table);
  write_list(out, redo.sequences, write_row);
  std::string record = out.take();
  const std::size_t size = record.size() - redo_header_size;
  if (size > largest_record)
    throw xa::Failure(xa::Code::rb_other, "the changed rows exceed 1 GiB; split the transaction");
  // The version is under the checksum, so that a torn header is not taken for a newer one.
  const std::size_t checked = magic.size() + sizeof(std::uint32_t);
  const Version version = redo.creates_step_table ? with_new_step_table : plain;
  std::ranges::copy(Encoder().u32(version).u32(static_cast<std::uint32_t>(size)).bytes(),
                    record.data() + checked);
  std::ranges::copy(Encoder().raw(magic).u32(base::crc32c(std::string_view(record).substr(checked))).bytes(),
                    record.data());
  return record;
}

std::optional<std::size_t> redo_size(std::string_view header) {
  if (header.size() < redo_header_size || !header.starts_with(magic)) return std::nullopt;
  const std::size_t size = Decoder(header.substr(redo_header_size - 4)).u32();
  return size <= largest_record ? std::optional(redo_header_size + size) : std::nullopt;
}

std::optional<Redo> decode_redo(std::string_view bytes) {
  const auto size = redo_size(bytes);
  if (!size || *size > bytes.size()) return std::nullopt;
  Decoder in(bytes.substr(magic.size(), *size - magic.size()));
  if (in.u32() != base::crc32c(bytes.substr(magic.size() + 4, *size - magic.size() - 4))) return std::nullopt;
  const std::uint32_t version = in.u32();
  if (version != plain && version != with_new_step_table)
    throw base::Malformed("it has format version " + std::to_string(version) + ", from a newer flextx");
  Decoder body(in.counted());
  return Redo{read_xid(body), static_cast<std::int64_t>(body.u64()), read_list(body, read_table),
              read_list(body, read_row), version == with_new_step_table};
}

RedoFile::RedoFile(base::FileSystem& files, const base::Path& database)
    : files_(files), database_(database), path_(database.string() + "-flextx") {
  open();
}

void RedoFile::open() {
  auto file = files_.open_or_create(path_, database_);
  files_.sync_directory(path_.parent_path());
  file_ = std::move(file);
}

// A file that has been removed would have a lock that nobody else sees, and would keep no record.
void RedoFile::follow_name() {
  if (!held_ && !file_->has_name()) open();
}

bool RedoFile::try_lock() {
  follow_name();
  return held_ = file_->try_lock(base::Lock::exclusive);
}

RedoFile::Entry RedoFile::enter(base::Instant deadline, const std::atomic<bool>& cancelled) {
  Entry entry = held_ ? Entry::entered : Entry::busy;
  poll_until(deadline, [&] {
    if (held_ || cancelled) return true;
    if (!try_lock()) return false;
    entry = read() ? Entry::in_doubt : Entry::entered;
    if (entry == Entry::in_doubt) leave();
    return held_;
  });
  return entry;
}

bool RedoFile::take_over(base::Instant deadline) {
  return poll_until(deadline, [&] { return try_lock(); });
}

void RedoFile::leave() {
  if (std::exchange(held_, false)) file_->unlock();
}

std::optional<Redo> RedoFile::read() {
  follow_name();
  const auto size = redo_size(file_->read(0, redo_header_size));
  if (!size || *size > file_->size()) return std::nullopt;
  try {
    return decode_redo(file_->read(0, *size));
  } catch (const base::Malformed& error) {
    throw xa::Failure(xa::Code::rm_failed, "cannot use " + path_.string() + ": " + error.what());
  }
}

// Whoever has the lock while there is a record may be its owner, but may also be only looking.
RedoFile::Entry RedoFile::pass(base::Instant deadline, const std::atomic<bool>& cancelled) {
  if (!poll_until(deadline, [&] { return cancelled || !read() || try_lock(); })) return Entry::busy;
  const Passage passage(*this);
  return held_ && read() ? Entry::in_doubt : Entry::entered;
}

bool RedoFile::wait_until_empty(base::Instant deadline) {
  if (!poll_until(deadline, [&] { return !read() || try_lock(); })) return false;
  if (!held_) return true;
  const Passage passage(*this);
  return !read();
}

void RedoFile::write(const Redo& redo) {
  file_->write(0, encode(redo));
  file_->sync();
  if (!file_->has_name()) throw xa::Failure(xa::Code::rb_other, path_.string() + " has been removed");
}

void RedoFile::clear() {
  file_->write(0, std::string(redo_header_size, '\0'));
  if (file_->size() > most_bytes_kept) file_->truncate(redo_header_size);
}

void RedoFile::clear_durably() {
  clear();
  file_->sync();
}

void RedoFile::set_aside(const Redo& redo) {
  const std::string bytes = encode(redo);
  const base::Path copy = path_.string() + "-rejected-" + std::to_string(base::crc32c(bytes));
  const auto file = files_.open_or_create(copy, path_);
  file->write(0, bytes);
  file->sync();
  files_.sync_directory(path_.parent_path());
  clear_durably();
}

}  // namespace flextx::rm::sqlite
