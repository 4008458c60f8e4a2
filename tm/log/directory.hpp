#pragma once

#include <atomic>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "base/barrier_file.hpp"
#include "base/bytes.hpp"
#include "base/clock.hpp"
#include "base/file_system.hpp"
#include "tm/log/decision_log.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm {

// One manager's files in a log directory, each named "<manager>.<stem>.<kind>". A file is written under a
// temporary name first, so one that has its name is whole. Thread-safe.
class Directory {
 public:
  // Whole, durable and locked, but not yet under its final name.
  struct Draft {
    std::unique_ptr<base::File> file;
    base::Path path;
  };

  Directory(base::FileSystem& files, base::Clock& clock, base::Path path, const std::string& manager,
            const Uuid& incarnation);
  // One inside it, for files that would make it slow to list. It does not exist until create().
  Directory(const Directory& parent, const std::string& name);

  void create();

  base::FileSystem& files() const { return files_; }
  base::Path path_of(std::string_view stem, std::string_view kind) const;
  std::vector<std::string> stems(std::string_view kind) const;
  void sync() const { files_.sync_directory(path_); }

  Draft draft(std::string_view bytes);
  // Creates or replaces a file, atomically and durably.
  void publish(const base::Path& path, std::string_view bytes);
  // The same, but false if the name is taken. It takes a sync() to make the name durable.
  bool publish_first(const base::Path& path, std::string_view bytes);
  // Removes the drafts and the barrier of processes that died.
  void sweep();

  // Leaves a text for other processes, for as long as the file stays open. It needs no sync, so it may work
  // on a disk that fails those. It is named like a draft, and so is swept when its process has died.
  Draft post_notice(std::string_view text);
  std::vector<std::string> notices() const;

  const base::Path& path() const { return path_; }
  // Whether a file of that name is this manager's, and more than its barrier.
  bool may_hold_decisions(const std::string& name) const;
  base::Path barrier_path() const { return path_of("snapshot", "barrier"); }
  void pass_barrier() const { base::BarrierFile::pass(files_, clock_, barrier_path()); }

  base::Path identity_path() const { return path_of("log", "id"); }
  // Keeps the recoverers of other threads and processes out for as long as the result lives.
  std::unique_ptr<base::File> take_turn();
  std::runtime_error removed() const;

 private:
  base::FileSystem& files_;
  base::Clock& clock_;
  base::Path path_;
  base::Path model_;
  std::string prefix_;
  std::string incarnation_;
  std::atomic<unsigned> drafts_ = 0;
};

template <class Decode>
auto decode_file(base::File& file, const base::Path& path, Decode decode) {
  try {
    return decode(file.read_all());
  } catch (const base::Malformed& error) {
    throw std::runtime_error("cannot use the log file " + path.string() + ": " + error.what() +
                             "; restore it, or see \"A damaged log\" in docs/runbook.md");
  }
}

// A file that grows by a frame at a time and is replaced when it is full. It is locked for as long as this
// lives. For one thread at a time.
//
// It is filled with zeros ahead of time: a sync then has no metadata to write, and a full disk shows when the
// file is replaced, which harms no record.
class FrameFile {
 public:
  // Does no I/O; replace() makes the file.
  FrameFile(Directory& directory, base::Path path, std::string header, std::size_t least_capacity);

  const base::Path& path() const { return path_; }
  // For the next replace().
  void set_least_capacity(std::size_t bytes) { least_capacity_ = bytes; }
  // False if it has been removed or replaced by someone else.
  bool has_name();
  // After a failure there is none until the file has been replaced.
  bool has_room_for(std::string_view records) const;
  // The kernel may then call unwritten pages clean, so a later sync of them would prove nothing.
  bool has_failed_to_sync() const { return has_failed_to_sync_; }

  // append() and replace() never throw.
  WriteResult append(std::string_view records);
  // Leaves room for a further frame with at least that many bytes of records.
  WriteResult replace(std::string_view records, std::size_t room = 0);

  void remove();

 private:
  void put_in_place(Directory::Draft draft);
  template <class Sync>
  void sync_by(Sync sync);

  Directory& directory_;
  const base::Path path_;
  const std::string header_;
  std::size_t least_capacity_;

  std::unique_ptr<base::File> file_;
  std::unique_ptr<base::File> named_;                  // the same file, opened under its final name
  std::vector<std::unique_ptr<base::File>> replaced_;  // kept locked if a rename failed
  std::uint64_t end_ = 0;
  std::uint64_t capacity_ = 0;
  bool has_failed_to_sync_ = false;
};

}  // namespace flextx::tm
