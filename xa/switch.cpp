#include "xa/switch.hpp"

#include <span>
#include <utility>

namespace flextx::xa {
namespace {

constexpr long scan_page = 256;
constexpr std::size_t longest_scan = 4'000'000;

bool is_end(Call call) { return call == Call::end || call == Call::end_failed || call == Call::suspend; }

}  // namespace

const char* to_string(Call call) {
  switch (call) {
    case Call::start:
    case Call::resume: return "xa_start";
    case Call::suspend:
    case Call::end:
    case Call::end_failed: return "xa_end";
    case Call::prepare: return "xa_prepare";
    case Call::commit:
    case Call::commit_one_phase: return "xa_commit";
    case Call::rollback: return "xa_rollback";
    case Call::forget: return "xa_forget";
  }
  return "";
}

Code Switch::open(std::string info) {
  if (associated_ || pending_) return Code::ok;
  const Code code{entries_->xa_open_entry(info.data(), rmid_, TMNOFLAGS)};
  open_ = code == Code::ok;
  return code;
}

Code Switch::close(std::string info) {
  if (associated_ || pending_) return Code::protocol;
  open_ = false;
  return Code{entries_->xa_close_entry(info.data(), rmid_, TMNOFLAGS)};
}

std::optional<Code> Switch::refusal(Call call) const {
  if (!open_) return Code::rm_failed;
  if (is_end(call) != associated_) return Code::protocol;
  return std::nullopt;
}

void Switch::submit(Call call, const Xid& xid) {
  if (pending_) throw std::logic_error("an XA call was submitted before the last one completed");
  pending_ = call;
  xid_ = xid.raw();
  if (const auto refused = refusal(call)) {
    result_ = *refused;
    return;
  }
  if (is_end(call)) associated_ = false;
  if (is_asynchronous()) {
    // A handle is not negative. XAER_ASYNC says that there is no room for another asynchronous call.
    const int handle = invoke(call, TMASYNC);
    if (handle >= 0) handle_ = handle;
    result_ = Code{handle};
    if (result_ != Code::async) return;
  }
  result_ = Code{invoke(call, TMNOFLAGS)};
}

Code Switch::complete() {
  const Call call = std::exchange(pending_, std::nullopt).value();
  if (auto handle = std::exchange(handle_, std::nullopt)) {
    int result = XAER_RMFAIL;
    const int waited = entries_->xa_complete_entry(&*handle, &result, rmid_, TMNOFLAGS);
    // When the wait itself fails, nothing is known of the call: just what XAER_RMFAIL means.
    result_ = waited == XA_OK ? Code{result} : Code::rm_failed;
  }
  if ((call == Call::start || call == Call::resume) && result_ == Code::ok) associated_ = true;
  return observe(result_);
}

int Switch::invoke(Call call, long flags) {
  switch (call) {
    case Call::start: return entries_->xa_start_entry(&xid_, rmid_, flags);
    case Call::resume: return entries_->xa_start_entry(&xid_, rmid_, flags | TMRESUME);
    case Call::suspend: return entries_->xa_end_entry(&xid_, rmid_, flags | TMSUSPEND);
    case Call::end: return entries_->xa_end_entry(&xid_, rmid_, flags | TMSUCCESS);
    case Call::end_failed: return entries_->xa_end_entry(&xid_, rmid_, flags | TMFAIL);
    case Call::prepare: return entries_->xa_prepare_entry(&xid_, rmid_, flags);
    case Call::commit: return entries_->xa_commit_entry(&xid_, rmid_, flags);
    case Call::commit_one_phase: return entries_->xa_commit_entry(&xid_, rmid_, flags | TMONEPHASE);
    case Call::rollback: return entries_->xa_rollback_entry(&xid_, rmid_, flags);
    case Call::forget: return entries_->xa_forget_entry(&xid_, rmid_, flags);
  }
  return XAER_INVAL;
}

Code Switch::observe(Code code) {
  if (code == Code::rm_failed) open_ = associated_ = false;
  return code;
}

std::vector<Xid> Switch::recover() {
  if (!open_ || pending_) throw Failure(Code::protocol, "xa_recover was called out of turn");
  std::vector<Xid> found;
  for (long flags = TMSTARTRSCAN; found.size() < longest_scan; flags = TMNOFLAGS) {
    std::vector<XID> page(scan_page);
    const int count = entries_->xa_recover_entry(page.data(), scan_page, rmid_, flags);
    if (count < 0) throw Failure(observe(Code{count}), "xa_recover returned " + to_string(Code{count}));
    if (count > scan_page)
      throw Failure(Code::protocol, "xa_recover returned more XIDs than it had room for");
    for (const XID& raw : std::span(page).first(static_cast<std::size_t>(count))) found.emplace_back(raw);
    if (count < scan_page) return found;
  }
  throw Failure(Code::protocol, "xa_recover does not come to an end");
}

}  // namespace flextx::xa
