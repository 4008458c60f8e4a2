#pragma once

#include <memory>
#include <vector>

#include "tm/log/decision_log.hpp"
#include "tm/log/directory.hpp"

namespace flextx::tm {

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
  // False if it has been removed or replaced by someone else.
  bool has_name();
  // After a failure there is none until the file has been replaced.
  bool has_room_for(std::string_view records) const;
  // The kernel may then call unwritten pages clean, so a later sync of them would prove nothing.
  bool has_failed_to_sync() const { return has_failed_to_sync_; }

  // append() and replace() never throw.
  Forced append(std::string_view records);
  // Leaves room for a further frame with at least that many bytes of records.
  Forced replace(std::string_view records, std::size_t room = 0);

  void remove();

 private:
  void put_in_place(Directory::Draft draft);
  template <class Sync>
  void sync_by(Sync sync);

  Directory& directory_;
  const base::Path path_;
  const std::string header_;
  const std::size_t least_capacity_;

  std::unique_ptr<base::File> file_;
  std::unique_ptr<base::File> named_;                  // the same file, opened under its final name
  std::vector<std::unique_ptr<base::File>> replaced_;  // kept locked if a rename failed
  std::uint64_t end_ = 0;
  std::uint64_t capacity_ = 0;
  bool has_failed_to_sync_ = false;
};

}  // namespace flextx::tm
