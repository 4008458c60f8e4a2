#pragma once

#include <sys/types.h>

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/file_system.hpp"
#include "base/process.hpp"

namespace flextx::base {

// Another program, which does not outlive this object. No shell reads its arguments.
class Child {
 public:
  struct Command {
    std::vector<std::string> arguments;  // the first is found by PATH
    // Changes to this process's own. Nothing stands for a variable that is taken away.
    std::map<std::string, std::optional<std::string>> environment;
    Path input;                   // empty for none
    Path output;                  // appended to, or made for its owner alone; empty for none
    bool shares_streams = false;  // it has this process's standard streams instead
  };

  // Throws std::runtime_error.
  explicit Child(const Command& command);
  ~Child();
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;

  // The first of them that PATH has, or else the very first.
  static std::string first_installed(const std::vector<std::string>& programs);

  // Its exit status, or 128 plus the signal. Empty while it runs.
  std::optional<int> status() { return reap(false); }
  int wait() { return reap(true).value(); }
  // What it has written to its standard error so far.
  std::string errors() const;

 private:
  std::optional<int> reap(bool waits);

  Descriptor errors_;
  pid_t id_ = -1;
  std::optional<int> status_;
};

}  // namespace flextx::base
