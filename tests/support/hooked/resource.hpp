#pragma once

#include <xa.h>

#include <functional>
#include <string>
#include <vector>

#include "xa/xid.hpp"

namespace flextx::test {

// A foreign resource manager that holds no data. It notes each call, keeps track of its prepared branches,
// and lets a test step in. One at a time, as the switch is global.
class HookedResource {
 public:
  struct Call {
    std::string name;  // "open", "start", "prepare" ...
    xa::Xid xid;
    int rmid;
    long flags;
  };
  // Runs on the calling thread before the call takes effect, and gives its result.
  using Hook = std::function<int(const Call&)>;

  explicit HookedResource(Hook hook = {}, long switch_flags = TMNOFLAGS);
  ~HookedResource();
  HookedResource(const HookedResource&) = delete;
  HookedResource& operator=(const HookedResource&) = delete;

  // Its table for the configuration.
  static std::string config(const std::string& name = "hooked");
  // A hook that kills the process at the first call of that name.
  static Hook die_at(const std::string& call);

  void set_hook(Hook hook);
  // The names of the calls on branches so far; a one-phase commit is "commit one phase".
  std::vector<std::string> history() const;
  std::vector<xa::Xid> prepared() const;
  int last_rmid() const;
};

}  // namespace flextx::test
