// Foreign resource managers whose every answer a test can set.
#pragma once

#include <xa.h>

#include <deque>
#include <functional>
#include <map>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/scratch.hpp"
#include "xa/xid.hpp"

namespace flextx::test {

using Names = std::vector<std::string>;

// The flags of the four kinds of switch.
inline const std::vector<long> switch_kinds{TMNOFLAGS, TMREGISTER, TMUSEASYNC, TMREGISTER | TMUSEASYNC};

// Scripted resources "a", "b" and "c" (numbers 0 to 2), and a configuration that joins them. FLEXTX_CONFIG
// names it for as long as this lives. Unless told otherwise, a resource behaves as XA says. One at a time.
//
// The calls are open, close, start, end, fail (xa_end with TMFAIL), prepare, commit, one-phase, rollback,
// forget and recover; "complete CALL" is the xa_complete of an asynchronous one, and "send CALL" its sending.
class Stage {
 public:
  // With the default, one failure is always tried again before the TX call returns.
  explicit Stage(const std::vector<long>& kinds, const std::string& delivery = "10s");
  // Ends the calling thread's TX work.
  ~Stage();

  std::size_t size() const { return resources_.size(); }
  static std::string name(std::size_t resource) { return {static_cast<char>('a' + resource)}; }
  std::filesystem::path log_directory() const { return scratch_ / "log"; }
  int rmid(std::size_t resource) const;

  void answer_once(std::size_t resource, const std::string& call, int result);
  void answer_always(std::size_t resource, const std::string& call, int result);
  // Drops the answers that have been set.
  void heal();
  // Runs at the start of each call, on its thread and under no lock. Set it before tx_open.
  void before_call(std::function<void(const std::string& call)> hook) { hook_ = std::move(hook); }
  // Gives a resource a prepared branch.
  void plant(std::size_t resource, const xa::Xid& xid);

  // tx_begin, after which each dynamic resource registers. Forgets the calls so far. Throws if that fails.
  void begin();
  void clear_calls();

  // The calls that the test's thread has made, but for scans: "end prepare commit". An xa_forget at which the
  // log held a heuristic outcome of the branch's resource is "(logged) forget".
  std::string calls(std::size_t resource) const;
  // The same for all resources, with the asynchronous steps: "a: send prepare" ... "a: prepare".
  Names journal() const;
  // The XID of the last call that named one.
  xa::Xid last_xid(std::size_t resource) const;
  // How many branches the resources list as prepared or heuristically completed.
  std::size_t listed() const;
  // How many threads have a resource open, summed over the resources.
  std::size_t opened() const;

  // What the log holds: "a mixed", "b hazard", "c committed", "c rolled back".
  Names heuristics() const;
  // Of the runs that have ended.
  std::size_t decisions() const;
  // What flextx has told its diagnostics hook.
  std::string diagnostics() const;

  // The switches' side.
  int on_open(const std::string& info, int rmid);
  int on_call(std::string call, const XID* xid, int rmid, long flags);
  int on_recover(XID* xids, long count, int rmid, long flags);
  int on_complete(int handle, int& result, int rmid);

 private:
  struct Answer {
    int result;
    bool repeats;
  };
  struct Sent {
    std::string call;
    const XID* xid;  // has to stay valid until the call completes
    int handle;
  };
  struct Resource {
    long flags;
    int rmid = -1;
    std::map<std::string, Answer> script;
    std::map<xa::Xid, int> listed;  // with XA_OK or the heuristic result
    std::set<std::thread::id> open_in;
    std::map<std::thread::id, Sent> sent;
    std::map<std::thread::id, std::vector<xa::Xid>> scans;
    xa::Xid last_xid;
  };
  struct Event {
    std::size_t resource;
    std::string call;
  };

  std::size_t index_of(int rmid) const;
  std::optional<int> scripted(std::size_t resource, const std::string& call);
  void note(std::size_t resource, const std::string& call);
  int perform(std::size_t index, const std::string& call, const XID* xid);

  // These tests open thousands of logs, and none of them is about the disk.
  Variable in_memory_{"TMPDIR", std::filesystem::exists("/dev/shm") ? "/dev/shm" : "/tmp"};
  Scratch scratch_;
  Variable variable_{"FLEXTX_CONFIG", scratch_ / "flextx.toml"};
  const std::thread::id test_thread_ = std::this_thread::get_id();
  std::function<void(const std::string&)> hook_;

  mutable std::mutex mutex_;
  std::deque<Resource> resources_;
  std::vector<Event> events_;
  std::string diagnostics_;
  int last_handle_ = 0;
};

// How many commit decisions the ended runs of a configuration have left in its log.
std::size_t count_decisions(const std::filesystem::path& configuration);

}  // namespace flextx::test
