#pragma once

#include <sys/types.h>

#include <functional>
#include <string>
#include <utility>

#include "base/process.hpp"

namespace flextx::base {

// Owns a file descriptor that no child inherits. A lock or a connection then ends with the process that made
// it, which is what recovery and the database servers go by.
class Descriptor {
 public:
  Descriptor() = default;
  Descriptor(Descriptor&& other) noexcept { swap(other); }
  Descriptor& operator=(Descriptor&& other) noexcept;
  ~Descriptor();

  // Empty, with errno set, on failure.
  static Descriptor open(const std::string& path, int flags, mode_t mode = 0);
  // Likewise, for a system call that does not block and sets close-on-exec.
  static Descriptor make(const std::function<int()>& call);
  // A second descriptor for a socket that a client library owns. A child loses the library's one as well.
  static Descriptor duplicate(int original);

  // For the child of a fork: points every such descriptor at /dev/null. Async-signal-safe.
  static void disown_all();

  explicit operator bool() const { return number_ >= 0; }
  int get() const { return number_; }

 private:
  Descriptor(int number, int original);
  void swap(Descriptor& other) noexcept;

  int number_ = -1;
  Birthplace birthplace_;
};

}  // namespace flextx::base
