#pragma once

#include "base/clock.hpp"
#include "base/file_system.hpp"

namespace flextx::base {

// Whoever holds writers back has to give a sign of life this often, or they go on without it.
inline constexpr Duration barrier_lease(1000);

// A barrier for the processes of one host, which is up for as long as a file exists and is locked.
//
// A stopped process would keep its lock for ever. So whoever has waited out the lease removes the file, and
// the holder finds that when it asks. Safety thus rests on no clock. The file's size is the sign of life.
class BarrierFile {
 public:
  // Waits until the barrier is down, or breaks it. When it is down, that costs one system call. Never throws.
  static void pass(FileSystem& files, Clock& clock, const Path& path);

  // Raises it, after any other holder. Throws std::runtime_error.
  BarrierFile(FileSystem& files, Clock& clock, Path path, const Path& model);
  ~BarrierFile();
  BarrierFile(const BarrierFile&) = delete;
  BarrierFile& operator=(const BarrierFile&) = delete;

  // Renews the lease. False if the barrier has been broken. Throws std::system_error.
  bool renew();

 private:
  FileSystem& files_;
  const Path path_;
  std::unique_ptr<File> file_;
  std::uint64_t renewals_ = 0;
};

}  // namespace flextx::base
