#include "tests/simulation/world/disk.hpp"

#include <algorithm>
#include <system_error>
#include <utility>

namespace flextx::test {
namespace {

std::string_view name_of(const base::Path& path) {
  const std::string_view whole = path.native();
  return whole.substr(whole.rfind('/') + 1);
}

}  // namespace

class Disk::OpenFile final : public base::File {
 public:
  OpenFile(Disk& disk, Inode& inode, std::string_view name)
      : disk_(disk), env_(disk.env_), owner_(env_.process()), inode_(inode), name_(name) {}
  ~OpenFile() override { std::erase(inode_.lockers, this); }

  // Nothing here copies a file.
  std::uint32_t fingerprint() override { return 0; }

  std::uint64_t size() override {
    disk_.enter();
    return inode_.cached.size();
  }

  std::string read(std::uint64_t offset, std::size_t size) override {
    disk_.enter();
    if (env_.strikes(Event::failed_read, name_)) disk_.fail(std::errc::io_error);
    std::string bytes = inode_.cached.substr(std::min(offset, inode_.cached.size()), size);
    const bool clean_but_unwritten = inode_.dirty.empty() && inode_.cached != inode_.stored;
    env_.trace("read", name_);
    if (clean_but_unwritten && env_.strikes(Event::page_eviction, name_)) {
      inode_.cached = inode_.stored;
      // Memory is short, so the reader may well be slow too, and others then see the older bytes first.
      if (env_.one_in(2)) env_.sleep(env_.outage());
    }
    return bytes;
  }

  void write(std::uint64_t offset, std::string_view bytes) override {
    disk_.enter();
    if (offset + bytes.size() > inode_.cached.size()) disk_.require_space();
    // A write is not atomic: its process may die, or get an error, part of the way through.
    const std::size_t part = env_.below(bytes.size() + 1);
    if (env_.one_in(4)) {
      put(offset, bytes.substr(0, part));
      disk_.enter();
    }
    if (env_.strikes(Event::failed_write, name_)) {
      put(offset, env_.one_in(2) ? bytes : bytes.substr(0, part));
      disk_.fail(std::errc::io_error);
    }
    put(offset, bytes);
  }

  void truncate(std::uint64_t size) override {
    disk_.enter();
    inode_.cached.resize(size);
    note_change();
  }

  void sync() override {
    disk_.enter();
    inode_.stored.resize(inode_.cached.size());
    if (env_.strikes(Event::failed_sync, name_)) {
      disk_.store_some(inode_);
      disk_.fail(std::errc::io_error);
    }
    for (const std::size_t sector : inode_.dirty) disk_.store(inode_, sector, disk_.sector_size_);
    inode_.dirty.clear();
    env_.trace("sync", name_);
  }

  bool try_lock(base::Lock lock) override {
    disk_.enter();
    std::erase(inode_.lockers, this);
    const auto conflicts = [&](const OpenFile* other) {
      return !other->owner_.dead && (lock == base::Lock::exclusive || other->lock_ == base::Lock::exclusive);
    };
    if (std::ranges::any_of(inode_.lockers, conflicts)) return false;
    lock_ = lock;
    inode_.lockers.push_back(this);
    return true;
  }

  void unlock() override { std::erase(inode_.lockers, this); }

  bool has_name() override {
    disk_.enter();
    return disk_.find(name_) == &inode_;
  }

 private:
  // Under the name that the file has now.
  void note_change() {
    const auto named = std::ranges::find(disk_.names_, &inode_, &Names::value_type::second);
    disk_.changed_.push_back(named != disk_.names_.end() ? named->first : name_);
  }

  void put(std::size_t offset, std::string_view bytes) {
    if (bytes.empty()) return;
    const std::size_t end = offset + bytes.size();
    if (end > inode_.cached.size()) inode_.cached.resize(end);
    inode_.cached.replace(offset, bytes.size(), bytes);
    for (std::size_t sector = offset / disk_.sector_size_; sector * disk_.sector_size_ < end; ++sector)
      inode_.dirty.insert(sector);
    note_change();
    env_.trace("write", name_, "from", offset, "to", end);
  }

  Disk& disk_;
  Environment& env_;
  const Process& owner_;
  Inode& inode_;
  const std::string name_;
  base::Lock lock_ = base::Lock::shared;
};

class Disk::Watch final : public base::DirectoryWatch {
 public:
  explicit Watch(Disk& disk) : disk_(disk), taken_(std::ssize(disk.changed_)) {}

  std::optional<std::vector<std::string>> take_changes() override {
    constexpr std::ptrdiff_t most_kept = 30;
    disk_.enter();
    const std::ptrdiff_t first = std::exchange(taken_, std::ssize(disk_.changed_));
    if (taken_ - first > most_kept) return std::nullopt;
    return std::vector(disk_.changed_.begin() + first, disk_.changed_.end());
  }

 private:
  Disk& disk_;
  std::ptrdiff_t taken_;
};

std::unique_ptr<base::DirectoryWatch> Disk::watch(const base::Path& /*directory*/) {
  enter();
  return std::make_unique<Watch>(*this);
}

void Disk::enter() {
  if (!env_.step()) fail(std::errc::owner_dead);
}

void Disk::fail(std::errc error) {
  env_.process().saw_disk_fault = true;
  throw std::system_error(std::make_error_code(error));
}

void Disk::require_space() {
  if (env_.strikes(Event::full_disk)) full_until_ = env_.now() + env_.outage();
  if (env_.now() < full_until_) fail(std::errc::no_space_on_device);
}

void Disk::store(Inode& inode, std::size_t sector, std::size_t bytes) const {
  const std::size_t start = sector * sector_size_;
  const std::size_t end = std::min({start + bytes, inode.cached.size(), inode.stored.size()});
  if (start < end) inode.stored.replace(start, end - start, inode.cached, start, end - start);
}

void Disk::store_some(Inode& inode) {
  for (const std::size_t sector : inode.dirty) {
    if (env_.one_in(2)) {
      store(inode, sector, sector_size_);
    } else if (env_.one_in(3)) {
      env_.count(Event::torn_sector, sector);
      store(inode, sector, env_.below(sector_size_));
    } else {
      env_.count(Event::lost_write, "in sector", sector);
    }
  }
  inode.dirty.clear();
}

void Disk::lose_power() {
  for (Inode& inode : inodes_) {
    if (env_.one_in(2)) inode.stored.resize(inode.cached.size());
    store_some(inode);
    inode.cached = inode.stored;
  }
  for (const NameChange& pending : std::exchange(unsynced_, {})) {
    if (env_.one_in(2)) {
      pending.apply_to(stored_names_);
    } else {
      env_.count(Event::lost_name, pending.removed, "->", pending.added);
    }
  }
  names_ = stored_names_;
}

void Disk::delete_unasked(std::string_view part_of_name) {
  env_.process().saw_disk_fault = true;
  for (std::string& name : names()) {
    if (name.find(part_of_name) != std::string::npos) change({std::move(name)});
  }
}

void Disk::NameChange::apply_to(Names& names) const {
  names.erase(removed);
  if (!added.empty()) names[added] = inode;
}

void Disk::change(NameChange change) {
  env_.trace("name", change.removed, "->", change.added);
  change.apply_to(names_);
  unsynced_.push_back(std::move(change));
}

Disk::Inode* Disk::find(std::string_view name) const {
  const auto found = names_.find(name);
  return found == names_.end() ? nullptr : found->second;
}

std::vector<std::string> Disk::names() const {
  std::vector<std::string> all;
  all.reserve(names_.size());
  for (const auto& [name, inode] : names_) all.push_back(name);
  return all;
}

void Disk::create_directory(const base::Path& /*path*/, const base::Path& /*model*/) { enter(); }

std::vector<std::string> Disk::list(const base::Path& /*directory*/) {
  enter();
  if (env_.strikes(Event::failed_read, "of the directory")) fail(std::errc::io_error);
  return names();
}

void Disk::sync_directory(const base::Path& /*directory*/) {
  enter();
  if (env_.strikes(Event::failed_directory_sync)) fail(std::errc::io_error);
  for (const NameChange& pending : unsynced_) pending.apply_to(stored_names_);
  unsynced_.clear();
  env_.trace("sync the directory");
}

std::unique_ptr<base::File> Disk::open(const base::Path& path) {
  enter();
  Inode* const inode = find(name_of(path));
  return inode == nullptr ? nullptr : std::make_unique<OpenFile>(*this, *inode, name_of(path));
}

std::unique_ptr<base::File> Disk::open_or_create(const base::Path& path, const base::Path& /*model*/) {
  enter();
  const std::string_view name = name_of(path);
  if (find(name) == nullptr) {
    require_space();
    change({"", std::string(name), &inodes_.emplace_back()});
  }
  return std::make_unique<OpenFile>(*this, *find(name), name);
}

void Disk::rename(const base::Path& from, const base::Path& to) {
  enter();
  Inode* const inode = find(name_of(from));
  if (inode == nullptr) fail(std::errc::no_such_file_or_directory);
  if (env_.strikes(Event::failed_write, "of the directory")) fail(std::errc::io_error);
  if (find(name_of(to)) != nullptr) env_.count(Event::replaced_file);
  change({std::string(name_of(from)), std::string(name_of(to)), inode});
  changed_.emplace_back(name_of(to));
}

bool Disk::rename_unless_taken(const base::Path& from, const base::Path& to) {
  enter();
  Inode* const inode = find(name_of(from));
  if (inode == nullptr) fail(std::errc::no_such_file_or_directory);
  if (find(name_of(to)) != nullptr) return false;
  change({"", std::string(name_of(to)), inode});
  changed_.emplace_back(name_of(to));
  remove(from);
  return true;
}

void Disk::remove(const base::Path& path) {
  enter();
  if (find(name_of(path)) != nullptr) change({std::string(name_of(path))});
}

}  // namespace flextx::test
