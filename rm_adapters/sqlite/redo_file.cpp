#include "rm_adapters/sqlite/redo_file.hpp"

#include <thread>

#include "base/bytes.hpp"
#include "xa/code.hpp"

namespace flextx::rm::sqlite {
namespace {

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
