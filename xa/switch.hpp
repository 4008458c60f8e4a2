#pragma once

#include <xa.h>

#include <optional>
#include <string>
#include <vector>

#include "xa/code.hpp"
#include "xa/xid.hpp"

namespace flextx::xa {

// The XA calls that name a branch.
enum class Call {
  start,
  resume,
  end,
  end_failed,
  suspend,
  prepare,
  commit,
  commit_one_phase,
  rollback,
  forget
};

// The entry point's name, such as "xa_prepare".
const char* to_string(Call call);

// One thread of control's view of a resource manager. It follows XA's state tables, and answers a call that
// they forbid without passing it on. Not thread-safe.
class Switch {
 public:
  Switch(const xa_switch_t& entries, int rmid) : entries_(&entries), rmid_(rmid) {}

  int rmid() const { return rmid_; }
  // False again after any call that gave XAER_RMFAIL.
  bool is_open() const { return open_; }
  bool is_associated() const { return associated_; }
  bool registers_dynamically() const { return (entries_->flags & TMREGISTER) != 0; }
  bool is_asynchronous() const { return (entries_->flags & TMUSEASYNC) != 0; }

  Code open(std::string info);
  Code close(std::string info);

  // Sends a call, and does not wait if the switch offers TMASYNC. complete() must come next.
  void submit(Call call, const Xid& xid);
  Code complete();

  // Every prepared or heuristically completed branch. Throws Failure if the scan fails.
  std::vector<Xid> recover();

  // Tells that the resource manager has joined a branch by ax_reg.
  void associate() { associated_ = true; }

 private:
  std::optional<Code> refusal(Call call) const;
  int invoke(Call call, long flags);
  Code observe(Code code);

  const xa_switch_t* entries_;
  int rmid_;
  bool open_ = false;
  bool associated_ = false;

  // The call under way. An asynchronous one may read its XID until it completes.
  std::optional<Call> pending_;
  XID xid_{};
  std::optional<int> handle_;
  Code result_ = Code::ok;
};

}  // namespace flextx::xa
