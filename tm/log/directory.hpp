#pragma once

#include <atomic>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.hpp"
#include "base/clock.hpp"
#include "base/file_system.hpp"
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

  Directory(base::FileSystem& files, base::Path path, const std::string& manager, const Uuid& incarnation);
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
  // Removes the drafts of processes that died.
  void sweep();

  // Leaves a text for other processes, for as long as the file stays open. It needs no sync, so it may work
  // on a disk that fails those. It is named like a draft, and so is swept when its process has died.
  Draft post_notice(std::string_view text);
  std::vector<std::string> notices() const;

  base::Path identity_path() const { return path_of("log", "id"); }
  // Keeps the recoverers of other threads and processes out for as long as the result lives.
  std::unique_ptr<base::File> take_turn(base::Clock& clock);
  std::runtime_error removed() const;

 private:
  base::FileSystem& files_;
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

}  // namespace flextx::tm
