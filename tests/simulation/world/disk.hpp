#pragma once

#include <deque>
#include <map>
#include <set>

#include "base/file_system.hpp"
#include "tests/simulation/world/environment.hpp"

namespace flextx::test {

// One directory behind a page cache. It promises no more than Linux does:
// - A file's bytes last once the file is synced, and its name once the directory is.
// - A power loss keeps any subset of the other changes, and may tear a sector between old and new bytes.
// - A failed sync calls its pages clean. They can be read until they are evicted, and no later sync writes
// them.
class Disk final : public base::FileSystem {
 public:
  explicit Disk(Environment& env) : env_(env), sector_size_(std::size_t{32} << env.below(5)) {}

  // No process may outlive this.
  void lose_power();
  // Removes the files with this in their name, behind the back of the running process.
  void delete_unasked(std::string_view part_of_name);
  // For an observer: it takes no time and cannot fail.
  std::vector<std::string> names() const;

  void create_directory(const base::Path& path, const base::Path& model) override;
  std::vector<std::string> list(const base::Path& directory) override;
  void sync_directory(const base::Path& directory) override;
  std::unique_ptr<base::DirectoryWatch> watch(const base::Path& directory) override;
  std::unique_ptr<base::File> open(const base::Path& path) override;
  std::unique_ptr<base::File> open_or_create(const base::Path& path, const base::Path& model) override;
  void rename(const base::Path& from, const base::Path& to) override;
  bool rename_unless_taken(const base::Path& from, const base::Path& to) override;
  void remove(const base::Path& path) override;

 private:
  class OpenFile;
  class Watch;

  struct Inode {
    std::string cached;
    std::string stored;
    std::set<std::size_t> dirty;  // sectors
    std::vector<OpenFile*> lockers;
  };

  using Names = std::map<std::string, Inode*, std::less<>>;

  // Atomic. Either name may be empty.
  struct NameChange {
    std::string removed;
    std::string added;
    Inode* inode = nullptr;

    void apply_to(Names& names) const;
  };

  void enter();
  [[noreturn]] void fail(std::errc error);
  void require_space();
  Inode* find(std::string_view name) const;
  void change(NameChange change);
  void store(Inode& inode, std::size_t sector, std::size_t bytes) const;
  void store_some(Inode& inode);

  Environment& env_;
  const std::size_t sector_size_;
  Time full_until_{};
  std::deque<Inode> inodes_;
  Names names_;
  Names stored_names_;
  std::vector<NameChange> unsynced_;
  std::vector<std::string> changed_;  // the files that have been written to or put in place, in that order
};

}  // namespace flextx::test
