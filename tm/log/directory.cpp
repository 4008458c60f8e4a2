#include "tm/log/directory.hpp"

#include <algorithm>
#include <system_error>

#include "tm/log/format.hpp"

namespace flextx::tm {
namespace {

using namespace std::chrono_literals;

constexpr base::Duration longest_wait_for_turn = 5s;
constexpr std::string_view draft_kind = "tmp";
constexpr std::string_view notice_kind = "notice.tmp";
constexpr int draft_attempts = 8;

}  // namespace

Directory::Directory(base::FileSystem& files, base::Clock& clock, base::Path path, const std::string& manager,
                     const Uuid& incarnation)
    : files_(files),
      clock_(clock),
      path_(std::move(path)),
      prefix_(manager + "."),
      incarnation_(to_text(incarnation)) {
  create();
}

Directory::Directory(const Directory& parent, const std::string& name)
    : files_(parent.files_),
      clock_(parent.clock_),
      path_(parent.path_ / (parent.prefix_ + name)),
      model_(parent.path_),
      prefix_(parent.prefix_),
      incarnation_(parent.incarnation_ + "." + name) {}

void Directory::create() { files_.create_directory(path_, model_); }

base::Path Directory::path_of(std::string_view stem, std::string_view kind) const {
  return path_ / std::string(prefix_).append(stem).append(".").append(kind);
}

std::vector<std::string> Directory::stems(std::string_view kind) const {
  const std::string suffix = std::string(".").append(kind);
  std::vector<std::string> stems;
  for (const std::string& name : files_.list(path_)) {
    if (name.size() > prefix_.size() + suffix.size() && name.starts_with(prefix_) && name.ends_with(suffix)) {
      stems.push_back(name.substr(prefix_.size(), name.size() - prefix_.size() - suffix.size()));
    }
  }
  return stems;
}

bool Directory::may_hold_decisions(const std::string& name) const {
  return name.starts_with(prefix_) && name != barrier_path().filename();
}

Directory::Draft Directory::draft(std::string_view bytes) {
  for (int attempt = 0; attempt < draft_attempts; ++attempt) {
    const base::Path path = path_of(incarnation_ + "." + std::to_string(++drafts_), draft_kind);
    auto file = files_.open_or_create(path, path_);
    // Until it is locked, another process's sweep may take it.
    if (!file->try_lock(base::Lock::exclusive) || !file->has_name()) continue;
    try {
      file->write(0, bytes);
      file->sync();
    } catch (const std::system_error&) {
      files_.remove(path);
      throw;
    }
    return {std::move(file), path};
  }
  throw std::runtime_error("cannot lock a new file in " + path_.string());
}

void Directory::publish(const base::Path& path, std::string_view bytes) {
  const Draft written = draft(bytes);
  files_.rename(written.path, path);
  sync();
}

bool Directory::publish_first(const base::Path& path, std::string_view bytes) {
  const Draft written = draft(bytes);
  const bool is_first = files_.rename_unless_taken(written.path, path);
  if (!is_first) files_.remove(written.path);
  return is_first;
}

void Directory::sweep() {
  const auto remove_unless_locked = [this](const base::Path& path) {
    const auto file = files_.open(path);
    if (file && file->try_lock(base::Lock::shared) && file->has_name()) files_.remove(path);
  };
  for (const std::string& stem : stems(draft_kind)) remove_unless_locked(path_of(stem, draft_kind));
  remove_unless_locked(barrier_path());
}

Directory::Draft Directory::post_notice(std::string_view text) {
  const base::Path path = path_of(incarnation_, notice_kind);
  auto file = files_.open_or_create(path, path_);
  if (!file->try_lock(base::Lock::exclusive) || !file->has_name())
    throw std::runtime_error("cannot lock " + path.string());
  try {
    file->write(0, text);
  } catch (const std::system_error&) {  // Ignored: that the file is there says enough.
  }
  return {std::move(file), path};
}

std::vector<std::string> Directory::notices() const {
  std::vector<std::string> texts;
  for (const std::string& stem : stems(notice_kind)) {
    const auto file = files_.open(path_of(stem, notice_kind));
    if (file && !file->try_lock(base::Lock::shared)) texts.push_back(file->read_all());
  }
  return texts;
}

// The lock is on the identity, because one on an incarnation's file would make the incarnation look alive.
std::unique_ptr<base::File> Directory::take_turn() {
  auto file = files_.open(identity_path());
  if (!file) throw removed();
  const base::Instant deadline = clock_.now() + longest_wait_for_turn;
  for (base::Duration pause = 1ms; !file->try_lock(base::Lock::exclusive);
       pause = std::min(2 * pause, 50ms)) {
    if (clock_.now() >= deadline) {
      throw std::runtime_error("another process keeps " + identity_path().string() +
                               " locked; if it is stopped or hangs, continue it or end it");
    }
    clock_.sleep(pause);
  }
  return file;
}

std::runtime_error Directory::removed() const {
  return std::runtime_error("the log in " + path_.string() +
                            " was removed or replaced while in use; put it back, or restart the program");
}

FrameFile::FrameFile(Directory& directory, base::Path path, std::string header, std::size_t least_capacity)
    : directory_(directory),
      path_(std::move(path)),
      header_(std::move(header)),
      least_capacity_(least_capacity) {}

bool FrameFile::has_name() {
  if (!named_) named_ = directory_.files().open(path_);
  return named_ && named_->has_name();
}

bool FrameFile::has_room_for(std::string_view records) const {
  return end_ + format::frame_overhead + records.size() <= capacity_;
}

template <class Sync>
void FrameFile::sync_by(Sync sync) try {
  sync();
} catch (const base::SyncNotAttempted&) {
  throw;
} catch (const std::system_error&) {
  has_failed_to_sync_ = true;
  throw;
}

WriteResult FrameFile::append(std::string_view records) try {
  const std::string frame = format::frame(end_, records);
  directory_.pass_barrier();
  file_->write(end_, frame);
  sync_by([this] { file_->sync(); });
  end_ += frame.size();
  return {Durability::durable};
} catch (const std::exception& error) {
  capacity_ = 0;
  return {Durability::unknown, error.what()};
}

WriteResult FrameFile::replace(std::string_view records, std::size_t room) {
  Durability on_failure = Durability::not_written;
  capacity_ = 0;
  try {
    std::string bytes = format::whole_file(header_, records);
    const std::size_t end = bytes.size();
    bytes.resize(std::max(least_capacity_, 2 * (end + room)));
    Directory::Draft draft = directory_.draft(bytes);

    // From here a crash leaves either file under the name. Both hold every acknowledged record, and both are
    // locked, so the writer never looks dead.
    on_failure = Durability::unknown;
    put_in_place(std::move(draft));
    sync_by([this] { directory_.sync(); });
    end_ = end;
    capacity_ = bytes.size();
    return {Durability::durable};
  } catch (const std::exception& error) {
    return {on_failure, error.what()};
  }
}

void FrameFile::put_in_place(Directory::Draft draft) {
  named_.reset();
  replaced_.push_back(std::exchange(file_, std::move(draft.file)));
  try {
    directory_.files().rename(draft.path, path_);
  } catch (const std::system_error&) {
    // Otherwise each further try would leave a file, and keep a descriptor.
    if (file_->has_name()) {
      file_ = std::move(replaced_.back());
      replaced_.pop_back();
      directory_.files().remove(draft.path);
    }
    throw;
  }
  replaced_.clear();
}

void FrameFile::remove() {
  if (file_) directory_.files().remove(path_);
}

}  // namespace flextx::tm
