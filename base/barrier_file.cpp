#include "base/barrier_file.hpp"

#include <utility>

namespace flextx::base {
namespace {

constexpr Duration time_between_tries(1);
constexpr int tries_to_raise = 100;

void await_holder(File& file, Clock& clock) {
  std::uint64_t renewals = 0;
  for (Instant expiry = clock.now() + barrier_lease; !file.try_lock(Lock::shared) && file.has_name();) {
    if (const std::uint64_t size = file.size(); std::exchange(renewals, size) != size)
      expiry = clock.now() + barrier_lease;
    if (clock.now() >= expiry) return;
    clock.sleep(time_between_tries);
  }
}

}  // namespace

// To remove a newer barrier's file by mistake only makes its holder start again.
void BarrierFile::pass(FileSystem& files, Clock& clock, const Path& path) try {
  try {
    const std::unique_ptr<File> file = files.open(path);
    if (!file) return;
    await_holder(*file, clock);
    if (!file->has_name()) return;
  } catch (const std::system_error&) {  // Ignored: whoever cannot wait for a barrier has to break it.
  }
  files.remove(path);
} catch (const std::system_error&) {  // Ignored: whoever can do neither cannot write there anyway.
}

BarrierFile::BarrierFile(FileSystem& files, Clock& clock, Path path, const Path& model)
    : files_(files), path_(std::move(path)) {
  for (int tries = 0; tries < tries_to_raise; ++tries) {
    pass(files, clock, path_);
    try {
      file_ = files.open_or_create(path_, model);
    } catch (const std::system_error& error) {
      if (error.code() != std::errc::no_such_file_or_directory) throw;
      continue;  // another's has come and gone
    }
    if (file_->try_lock(Lock::exclusive) && file_->has_name()) return;
  }
  throw std::runtime_error("other snapshots keep taking " + path_.string());
}

BarrierFile::~BarrierFile() {
  try {
    if (file_->has_name()) files_.remove(path_);
  } catch (const std::system_error&) {  // Ignored: the next to pass finds it unlocked, and removes it.
  }
}

bool BarrierFile::renew() {
  file_->truncate(++renewals_);
  return file_->has_name();
}

}  // namespace flextx::base
