#pragma once

#include <atomic>
#include <functional>
#include <system_error>

#include "base/file_system.hpp"

namespace flextx::test {

// The real files, with a hook that sees each operation first and may fail it. Syncs of files are only
// counted.
class FailingFiles final : public base::FileSystem {
 public:
  using Path = base::Path;
  // Gives an errno, or 0. Set it while no other thread uses the files.
  std::function<int(std::string_view operation)> hook = [](std::string_view) { return 0; };

  int syncs() const { return syncs_; }

  void create_directory(const Path& path, const Path& model) override {
    inner_.create_directory(path, model);
  }
  std::vector<std::string> list(const Path& directory) override { return pass("list").list(directory); }
  void sync_directory(const Path& directory) override {
    ++syncs_;
    pass("sync the directory").sync_directory(directory);
  }
  std::unique_ptr<base::DirectoryWatch> watch(const Path& directory) override {
    return pass("watch").watch(directory);
  }
  std::unique_ptr<base::File> open(const Path& path) override { return wrap(pass("open").open(path)); }
  std::unique_ptr<base::File> open_or_create(const Path& path, const Path& model) override {
    return wrap(pass("create").open_or_create(path, model));
  }
  void rename(const Path& from, const Path& to) override { pass("rename").rename(from, to); }
  bool rename_unless_taken(const Path& from, const Path& to) override {
    return pass("rename").rename_unless_taken(from, to);
  }
  void remove(const Path& path) override { inner_.remove(path); }

 private:
  class File final : public base::File {
   public:
    File(FailingFiles& files, std::unique_ptr<base::File> inner) : files_(files), inner_(std::move(inner)) {}

    // The worst that a failed write can do is to have worked.
    void write(std::uint64_t offset, std::string_view bytes) override {
      inner_->write(offset, bytes);
      files_.pass("write");
    }
    void sync() override {
      ++files_.syncs_;
      files_.pass("sync");
    }
    bool try_lock(base::Lock lock) override {
      files_.pass("lock");
      return inner_->try_lock(lock);
    }
    bool has_name() override {
      files_.pass("examine");
      return inner_->has_name();
    }
    std::uint64_t size() override { return inner_->size(); }
    std::string read(std::uint64_t offset, std::size_t size) override { return inner_->read(offset, size); }
    void truncate(std::uint64_t size) override { inner_->truncate(size); }
    void unlock() override { inner_->unlock(); }
    std::uint32_t fingerprint() override { return inner_->fingerprint(); }

   private:
    FailingFiles& files_;
    std::unique_ptr<base::File> inner_;
  };

  base::FileSystem& pass(std::string_view operation) {
    if (const int error = hook(operation); error != 0)
      throw std::system_error(error, std::generic_category(), std::string("cannot ").append(operation));
    return inner_;
  }

  std::unique_ptr<base::File> wrap(std::unique_ptr<base::File> file) {
    return file ? std::make_unique<File>(*this, std::move(file)) : nullptr;
  }

  base::FileSystem& inner_ = base::system_files();
  std::atomic<int> syncs_ = 0;
};

}  // namespace flextx::test
