// All of flextx's own file I/O, behind one interface so that a test can drop what was not synced.
// Failures are thrown as std::system_error, with the path in the message.
#pragma once

#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <system_error>
#include <vector>

namespace flextx::base {

using Path = std::filesystem::path;

enum class Lock { shared, exclusive };

// A directory could not be opened for its sync, as when the process has no descriptor to spare. Unlike a sync
// that fails, this loses nothing, so a later sync can be trusted.
class SyncNotAttempted : public std::system_error {
 public:
  using std::system_error::system_error;
};

class File {
 public:
  virtual ~File() = default;

  virtual std::uint64_t size() = 0;
  // Fewer bytes come back only at the end of the file.
  virtual std::string read(std::uint64_t offset, std::size_t size) = 0;
  virtual void write(std::uint64_t offset, std::string_view bytes) = 0;
  virtual void truncate(std::uint64_t size) = 0;
  virtual void sync() = 0;

  // A lock belongs to this File, not to its process or thread, and ends with it or with the process.
  virtual bool try_lock(Lock lock) = 0;
  virtual void unlock() = 0;
  // False once the file has been removed or replaced.
  virtual bool has_name() = 0;
  // Stays the same when the file is renamed, and differs in a copy of it.
  virtual std::uint32_t fingerprint() = 0;

  std::string read_all() { return read(0, size()); }
};

// Tells of the files in one directory that are written to or put in place, by any process of this host.
class DirectoryWatch {
 public:
  virtual ~DirectoryWatch() = default;

  // Their names, since the last call. Nothing if there were too many to keep. A change is among them by the
  // time that the call which made it has returned.
  virtual std::optional<std::vector<std::string>> take_changes() = 0;
};

class FileSystem {
 public:
  virtual ~FileSystem() = default;

  // Makes the directory and its parents, durably. With a `model`, as for open_or_create().
  virtual void create_directory(const Path& path, const Path& model) = 0;
  virtual std::vector<std::string> list(const Path& directory) = 0;
  // Makes the creations, renames and removals in the directory durable. May throw SyncNotAttempted.
  virtual void sync_directory(const Path& directory) = 0;

  virtual std::unique_ptr<DirectoryWatch> watch(const Path& directory) = 0;

  // Null if there is no such file.
  virtual std::unique_ptr<File> open(const Path& path) = 0;
  // A new file gets the permissions of `model` and, when root makes it, the same owner. An administrator who
  // runs recovery thus never locks the application out.
  virtual std::unique_ptr<File> open_or_create(const Path& path, const Path& model) = 0;
  virtual void rename(const Path& from, const Path& to) = 0;
  // Does nothing and returns false if `to` exists.
  virtual bool rename_unless_taken(const Path& from, const Path& to) = 0;
  // A missing file is no error.
  virtual void remove(const Path& path) = 0;
};

FileSystem& system_files();

}  // namespace flextx::base
