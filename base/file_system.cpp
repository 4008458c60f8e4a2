#include "base/file_system.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <optional>

#include "base/bytes.hpp"
#include "base/process.hpp"

namespace flextx::base {
namespace {

// Linux caches a file in pieces as large as the writes that made it, and each later sync walks a whole piece.
constexpr std::size_t largest_write = std::size_t{16} * 1024;

[[noreturn]] void fail(const char* action, const Path& path, int error = errno) {
  throw std::system_error(error, std::generic_category(),
                          std::string("cannot ") + action + " " + path.string());
}

template <class Call>
auto despite_signals(Call call) {
  auto result = call();
  while (result < 0 && errno == EINTR) result = call();
  return result;
}

Descriptor open_for_sync(const Path& directory) {
  Descriptor descriptor = Descriptor::open(directory, O_RDONLY | O_DIRECTORY);
  const int error = errno;
  if (!descriptor)
    throw SyncNotAttempted(error, std::generic_category(), "cannot open " + directory.string());
  return descriptor;
}

void sync_opened(const Descriptor& descriptor, const Path& directory) {
  if (despite_signals([&] { return fsync(descriptor.get()); }) != 0) fail("sync", directory);
}

class PosixFile final : public File {
 public:
  PosixFile(Descriptor descriptor, Path path) : descriptor_(std::move(descriptor)), path_(std::move(path)) {}

  // A child between fork and exec shares the open file, so closing alone might leave the lock in place.
  ~PosixFile() override { flock(descriptor_.get(), LOCK_UN); }

  std::uint64_t size() override { return static_cast<std::uint64_t>(status().st_size); }

  std::string read(std::uint64_t offset, std::size_t size) override {
    std::string bytes(size, '\0');
    std::size_t done = 0;
    while (done < size) {
      const auto at = static_cast<off_t>(offset + done);
      const auto count =
          despite_signals([&] { return pread(descriptor_.get(), &bytes[done], size - done, at); });
      if (count < 0) fail("read", path_);
      if (count == 0) break;
      done += static_cast<std::size_t>(count);
    }
    bytes.resize(done);
    return bytes;
  }

  void write(std::uint64_t offset, std::string_view bytes) override {
    while (!bytes.empty()) {
      const auto at = static_cast<off_t>(offset);
      const std::size_t size = std::min(bytes.size(), largest_write);
      const auto count = despite_signals([&] { return pwrite(descriptor_.get(), bytes.data(), size, at); });
      if (count < 0) fail("write", path_);
      bytes.remove_prefix(static_cast<std::size_t>(count));
      offset += static_cast<std::uint64_t>(count);
    }
  }

  void truncate(std::uint64_t size) override {
    if (ftruncate(descriptor_.get(), static_cast<off_t>(size)) != 0) fail("truncate", path_);
  }

  void sync() override {
    if (despite_signals([&] { return fdatasync(descriptor_.get()); }) != 0) fail("sync", path_);
  }

  bool try_lock(Lock lock) override {
    const int operation = (lock == Lock::shared ? LOCK_SH : LOCK_EX) | LOCK_NB;
    if (despite_signals([&] { return flock(descriptor_.get(), operation); }) == 0) return true;
    if (errno != EWOULDBLOCK) fail("lock", path_);
    return false;
  }

  void unlock() override { flock(descriptor_.get(), LOCK_UN); }

  bool has_name() override {
    if (!identity_) {
      const struct stat own = status();
      identity_.emplace(own.st_dev, own.st_ino);
    }
    // From Linux 6.13, asking for a file's times makes the next write change them, and its sync write the
    // inode.
    struct statx named{};
    if (statx(AT_FDCWD, path_.c_str(), 0, STATX_INO, &named) == 0)
      return identity_ ==
             std::pair<dev_t, ino_t>(makedev(named.stx_dev_major, named.stx_dev_minor), named.stx_ino);
    if (errno != ENOENT) fail("examine", path_);
    return false;
  }

  std::uint32_t fingerprint() override {
    struct statx facts{};
    const bool knows_birth = statx(descriptor_.get(), "", AT_EMPTY_PATH, STATX_BTIME, &facts) == 0 &&
                             (facts.stx_mask & STATX_BTIME) != 0;
    Encoder traits;
    traits.u64(status().st_ino);
    if (knows_birth)
      traits.u64(static_cast<std::uint64_t>(facts.stx_btime.tv_sec)).u32(facts.stx_btime.tv_nsec);
    return crc32c(traits.bytes());
  }

 private:
  struct stat status() const {
    struct stat result{};
    if (fstat(descriptor_.get(), &result) != 0) fail("examine", path_);
    return result;
  }

  Descriptor descriptor_;
  Path path_;
  std::optional<std::pair<dev_t, ino_t>> identity_;
};

class Inotify final : public DirectoryWatch {
 public:
  explicit Inotify(const Path& directory)
      : queue_(Descriptor::make([] { return inotify_init1(IN_NONBLOCK | IN_CLOEXEC); })),
        directory_(directory) {
    if (!queue_ || inotify_add_watch(queue_.get(), directory.c_str(), IN_MODIFY | IN_MOVED_TO) < 0)
      fail("watch", directory);
  }

  std::optional<std::vector<std::string>> take_changes() override {
    std::vector<std::string> names;
    bool is_complete = true;
    std::array<char, 16384> buffer{};
    for (ssize_t size = 0; (size = ::read(queue_.get(), buffer.data(), buffer.size())) > 0;) {
      inotify_event event{};
      for (const char* at = buffer.data(); at < buffer.data() + size; at += sizeof event + event.len) {
        std::memcpy(&event, at, sizeof event);
        has_ended_ |= (event.mask & IN_IGNORED) != 0;
        is_complete &= event.len > 0;
        if (event.len > 0) names.emplace_back(at + sizeof event);
      }
    }
    if (errno != EAGAIN) fail("watch", directory_);
    if (has_ended_) fail("watch", directory_, ENOENT);
    return is_complete ? std::optional(std::move(names)) : std::nullopt;
  }

 private:
  const Descriptor queue_;
  const Path directory_;
  bool has_ended_ = false;  // with the directory
};

class PosixFileSystem final : public FileSystem {
 public:
  void create_directory(const Path& path, const Path& model) override {
    const Path directory = std::filesystem::absolute(path / "").parent_path();
    if (std::error_code ignored; std::filesystem::is_directory(directory, ignored)) return;
    create_directory(directory.parent_path(), {});
    // First, since a later call would take the directory for durable.
    const Descriptor parent = open_for_sync(directory.parent_path());
    if (mkdir(directory.c_str(), 0777) != 0 &&
        (errno != EEXIST || !std::filesystem::is_directory(directory))) {
      fail("create the directory", directory);
    }
    if (struct stat like{}; !model.empty() && ::stat(model.c_str(), &like) == 0) {
      std::ignore = chmod(directory.c_str(), like.st_mode & 07777U);
      if (geteuid() == 0) std::ignore = lchown(directory.c_str(), like.st_uid, like.st_gid);
    }
    sync_opened(parent, directory.parent_path());
  }

  std::vector<std::string> list(const Path& directory) override {
    std::vector<std::string> names;
    std::error_code error;
    for (std::filesystem::directory_iterator entry(directory, error), end; entry != end;
         entry.increment(error)) {
      names.push_back(entry->path().filename());
    }
    if (error) fail("list", directory, error.value());
    return names;
  }

  void sync_directory(const Path& directory) override { sync_opened(open_for_sync(directory), directory); }

  std::unique_ptr<DirectoryWatch> watch(const Path& directory) override {
    return std::make_unique<Inotify>(directory);
  }

  std::unique_ptr<File> open(const Path& path) override {
    Descriptor descriptor = Descriptor::open(path, O_RDWR);
    if (descriptor) return std::make_unique<PosixFile>(std::move(descriptor), path);
    if (errno != ENOENT) fail("open", path);
    return nullptr;
  }

  std::unique_ptr<File> open_or_create(const Path& path, const Path& model) override {
    struct stat like{};
    if (::stat(model.c_str(), &like) != 0) fail("examine", model);
    const mode_t mode = like.st_mode & (S_ISDIR(like.st_mode) ? 0664U : 0666U);
    Descriptor descriptor = Descriptor::open(path, O_RDWR | O_CREAT | O_EXCL, mode);
    if (!descriptor) {
      if (errno != EEXIST) fail("create", path);
      if (auto existing = open(path)) return existing;
      fail("create", path, ENOENT);
    }
    // Some file systems have no owners or modes; the file is usable all the same.
    std::ignore = fchmod(descriptor.get(), mode);
    if (geteuid() == 0) std::ignore = fchown(descriptor.get(), like.st_uid, like.st_gid);
    return std::make_unique<PosixFile>(std::move(descriptor), path);
  }

  void rename(const Path& from, const Path& to) override {
    if (::rename(from.c_str(), to.c_str()) != 0) fail("rename", from);
  }

  bool rename_unless_taken(const Path& from, const Path& to) override {
    if (link(from.c_str(), to.c_str()) != 0) {
      if (errno != EEXIST) fail("create", to);
      return false;
    }
    remove(from);
    return true;
  }

  void remove(const Path& path) override {
    if (unlink(path.c_str()) != 0 && errno != ENOENT) fail("remove", path);
  }
};

}  // namespace

FileSystem& system_files() {
  static auto* const files = new PosixFileSystem;  // outlives the threads that exit() leaves running
  return *files;
}

}  // namespace flextx::base
