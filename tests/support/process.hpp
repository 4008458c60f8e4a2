#pragma once

#include <sys/resource.h>
#include <sys/types.h>

#include <csignal>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "tests/support/scratch.hpp"

namespace flextx::test {

// A child process, which does not outlive this object.
class Process {
 public:
  // Runs a program, found by PATH, and keeps what it prints.
  explicit Process(const std::vector<std::string>& command);
  // Forks, and exits with the function's result. The function must not use Catch2's assertions.
  explicit Process(const std::function<int()>& body);
  ~Process();
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;

  pid_t id() const { return id_; }
  bool is_running();
  // Each gives the exit status, or 128 plus the signal.
  int wait();
  int kill();
  // Once it has ended.
  const rusage& usage() const { return usage_; }

  // Standard output and standard error, so far.
  std::string output() const { return read_file(scratch_ / "out"); }
  std::string errors() const { return read_file(scratch_ / "err"); }

 private:
  void reap(int options);

  Scratch scratch_;
  pid_t id_ = -1;
  std::optional<int> status_;
  rusage usage_{};
};

constexpr int killed = 128 + SIGKILL;

struct Ran {
  int status;
  std::string output;
  std::string errors;
};

Ran run(const std::vector<std::string>& command);
// The flextx program.
Ran run_cli(std::vector<std::string> arguments);

}  // namespace flextx::test
