// flextx as a resource manager. Each of the superior's branches is a subordinate transaction here.
#include <flextx/core.h>
#include <xa.h>

#include <map>

#include "base/bytes.hpp"
#include "base/process.hpp"
#include "tm/remote/subordinates.hpp"
#include "tx_api/context.hpp"

namespace flextx::api {
namespace {

using namespace std::chrono_literals;
using tm::Decision;
using tm::remote::Answer;
using tm::remote::ReplyStatus;
using tm::remote::Subordinates;
using xa::Code;
using xa::Failure;
using Stage = tm::Transaction::Stage;

tm::Superior superior_of(const XID* raw) {
  const xa::Xid xid = raw != nullptr ? xa::Xid(*raw) : xa::Xid();
  if (!xid.valid()) throw Failure(Code::invalid, "the XID is null, or its lengths are out of range");
  return {"", base::Encoder()
                  .u64(static_cast<std::uint64_t>(xid.format()))
                  .counted(xid.gtrid())
                  .counted(xid.bqual())
                  .take()};
}

xa::Xid xid_of(const tm::Superior& superior) {
  base::Decoder in(superior.branch);
  return {static_cast<long>(in.u64()), in.counted(), in.counted()};
}

void require_flags(long flags, long allowed) {
  if ((flags & TMASYNC) != 0) throw Failure(Code::async, "this switch takes no asynchronous calls");
  if ((flags & ~allowed) != 0)
    throw Failure(Code::invalid, "the call was given a flag that it does not take");
}

Code to_code(const Answer& answer, Code if_committed, Code if_rolled_back) {
  Code code = answer.status == ReplyStatus::mixed ? Code::heuristic_mixed : Code::heuristic_hazard;
  if (answer.status == ReplyStatus::committed) code = if_committed;
  if (answer.status == ReplyStatus::rolled_back) code = if_rolled_back;
  if (code != Code::ok) throw Failure(code, answer.reason);
  return code;
}

// One thread's view of one rmid. Methods throw.
class Gateway {
 public:
  explicit Gateway(const char* configuration) : engine_(shared_engine(configuration)) {
    for (const tm::Resource& resource : engine_->coordinator().resources.all()) {
      if (!resource.family())
        throw Failure(Code::invalid,
                      resource.name() + ": it has a foreign switch; give that to the superior instead");
    }
  }

  bool is_associated() const { return current_ != nullptr; }

  Code start(const XID* xid, long flags);
  Code end(const XID* xid, long flags);
  Code prepare(const XID* xid, long flags);
  Code commit(const XID* xid, long flags);
  Code rollback(const XID* xid, long flags);
  Code forget(const XID* xid, long flags);
  int recover(XID* page, long count, long flags);

 private:
  Subordinates& subordinates() const { return engine_->subordinates(); }
  Subordinates::Lease take(const tm::Superior& superior) const;
  Answer conclude(const tm::Superior& superior, Decision decision) const;

  const std::shared_ptr<tm::Engine> engine_;
  std::shared_ptr<SharedTransaction> current_;
  tm::Superior superior_;                     // of that
  std::optional<std::vector<xa::Xid>> scan_;  // what the open scan has yet to return
};

Subordinates::Lease Gateway::take(const tm::Superior& superior) const {
  if (Subordinates::Lease lease = subordinates().take(superior)) return lease;
  if (subordinates().find(superior)) throw Failure(Code::protocol, "the branch is in use, or is ending");
  throw Failure(Code::unknown_xid, "there is no such branch");
}

Code Gateway::start(const XID* xid, long flags) {
  require_flags(flags, TMJOIN | TMRESUME | TMNOWAIT);
  const tm::Superior superior = superior_of(xid);
  if (current_) throw Failure(Code::protocol, "another branch is active; call xa_end first");
  if (Context::current().transaction())
    throw Failure(Code::outside, "this thread has a transaction of flextx's already");
  const bool is_new = (flags & (TMJOIN | TMRESUME)) == 0;
  Subordinates::Lease lease =
      is_new ? subordinates().begin(superior, engine_->default_timeout(), {}) : take(superior);
  if (!lease) throw Failure(Code::duplicate_xid, "there is such a branch already");
  if (lease->stage() != Stage::working) throw Failure(Code::protocol, "the branch is prepared");
  if (const std::string rollback_reason = lease->rollback_reason(); !rollback_reason.empty())
    throw Failure(Code::rb_rollback, rollback_reason);
  current_ = SharedTransaction::take_up(engine_, std::move(lease));
  superior_ = superior;
  Context::current().adopt(current_);
  return Code::ok;
}

Code Gateway::end(const XID* xid, long flags) {
  require_flags(flags, TMSUCCESS | TMFAIL | TMSUSPEND | TMMIGRATE);
  const tm::Superior superior = superior_of(xid);
  if (current_ && superior == superior_) {
    const std::shared_ptr<SharedTransaction> shared = std::exchange(current_, nullptr);
    if (shared->is_over()) throw Failure(Code::rb_rollback, "the application has rolled the branch back");
    Context::current().check_handles();
    shared->release();
    Context::current().transaction();
  }
  const Subordinates::Lease lease = take(superior);
  if (lease->stage() != Stage::working) throw Failure(Code::protocol, "the branch is prepared");
  if (const std::string rollback_reason = lease->rollback_reason(); !rollback_reason.empty())
    throw Failure(Code::rb_rollback, rollback_reason);
  if ((flags & TMFAIL) != 0) lease->set_rollback_only("the branch was ended with TMFAIL");
  return Code::ok;
}

Code Gateway::prepare(const XID* xid, long flags) {
  require_flags(flags, TMNOFLAGS);
  const Subordinates::Lease lease = take(superior_of(xid));
  if (lease->stage() != Stage::working) throw Failure(Code::protocol, "the branch is prepared already");
  const Answer vote = Subordinates::vote(*lease);
  if (vote.status == ReplyStatus::prepared) return Code::ok;
  if (vote.status == ReplyStatus::read_only) return Code::read_only;
  throw Failure(vote.status == ReplyStatus::rolled_back ? Code::rb_rollback : Code::rm_error, vote.reason);
}

// The branch of an incarnation that has died is recovery's, so this waits for that.
Answer Gateway::conclude(const tm::Superior& superior, Decision decision) const {
  std::optional<tm::TransactionId> id = subordinates().find(superior);
  if (!id) {
    const auto prepared_transactions = subordinates().prepared_transactions();
    if (!prepared_transactions.contains(superior))
      throw Failure(Code::unknown_xid, "there is no such branch");
    id = prepared_transactions.at(superior);
  }
  for (const base::Instant deadline = base::deadline_in(engine_->coordinator().delivery_wait);;) {
    Answer answer = subordinates().conclude(superior, *id, decision);
    if (answer.status != ReplyStatus::pending && answer.status != ReplyStatus::elsewhere) return answer;
    // XA gives xa_rollback no XA_RETRY.
    if (base::has_passed(deadline))
      throw Failure(decision == Decision::commit ? Code::retry : Code::rm_failed, answer.reason);
    engine_->coordinator().clock.sleep(5ms);
  }
}

Code Gateway::commit(const XID* xid, long flags) {
  require_flags(flags, TMONEPHASE | TMNOWAIT);
  const tm::Superior superior = superior_of(xid);
  const bool in_one_phase = (flags & TMONEPHASE) != 0;
  Subordinates::Lease lease = in_one_phase ? take(superior) : subordinates().take(superior);
  if ((lease && (lease->stage() == Stage::prepared) == in_one_phase) || (current_ && superior == superior_))
    throw Failure(Code::protocol, in_one_phase ? "the branch is prepared" : "the branch is not prepared");
  if (in_one_phase) {
    const tm::Transaction::Result result = lease->commit();
    return to_code({tm::remote::to_reply_status(result.outcome), result.reason}, Code::ok, Code::rb_rollback);
  }
  lease.reset();
  return to_code(conclude(superior, Decision::commit), Code::ok, Code::heuristic_rollback);
}

Code Gateway::rollback(const XID* xid, long flags) {
  require_flags(flags, TMNOFLAGS);
  const tm::Superior superior = superior_of(xid);
  if (current_ && superior == superior_)
    throw Failure(Code::protocol, "the branch is active; call xa_end first");
  return to_code(conclude(superior, Decision::abort), Code::heuristic_commit, Code::ok);
}

// A heuristic outcome is kept in flextx's own log, for its operator.
Code Gateway::forget(const XID* xid, long flags) {
  require_flags(flags, TMNOFLAGS);
  if (subordinates().find(superior_of(xid))) throw Failure(Code::protocol, "the branch is not over");
  return Code::ok;
}

int Gateway::recover(XID* page, long count, long flags) {
  require_flags(flags, TMSTARTRSCAN | TMENDRSCAN);
  if (count < 0 || (page == nullptr && count > 0))
    throw Failure(Code::invalid, "there is no room for the XIDs");
  if ((flags & TMSTARTRSCAN) != 0) {
    const auto prepared_transactions = subordinates().prepared_transactions();
    scan_.emplace();
    for (const auto& [superior, id] : prepared_transactions) {
      if (superior.peer.empty()) scan_->push_back(xid_of(superior));
    }
  }
  if (!scan_) throw Failure(Code::invalid, "no scan is open; pass TMSTARTRSCAN");
  int filled = 0;
  for (; filled < count && !scan_->empty(); scan_->pop_back()) page[filled++] = scan_->back().raw();
  if ((flags & TMENDRSCAN) != 0) scan_.reset();
  return filled;
}

// ----- The C side

struct Gateways : std::map<int, Gateway> {};

template <class Call>
int guarded(Code otherwise, Call call) noexcept {
  try {
    return static_cast<int>(call(base::per_thread<Gateways>()));
  } catch (const Failure& failure) {
    return fail(static_cast<int>(failure.code()), failure.what());
  } catch (const std::exception& error) {
    return fail(static_cast<int>(otherwise), error.what());
  }
}

Gateway& require_open(Gateways& gateways, int rmid) {
  const auto found = gateways.find(rmid);
  if (found == gateways.end())
    throw Failure(Code::protocol, "this thread has not opened that rmid; call xa_open");
  return found->second;
}

template <Code (Gateway::*Method)(const XID*, long)>
int entry(XID* xid, int rmid, long flags) {
  return guarded(Code::rm_failed,
                 [&](Gateways& all) { return (require_open(all, rmid).*Method)(xid, flags); });
}

int open(char* configuration, int rmid, long flags) {
  return guarded(Code::rm_error, [&](Gateways& all) {
    require_flags(flags, TMNOFLAGS);
    if (configuration == nullptr)
      throw Failure(Code::invalid, "the open string is null; pass the configuration's path");
    all.try_emplace(rmid, configuration);
    return Code::ok;
  });
}

int close(char* /*info*/, int rmid, long flags) {
  return guarded(Code::rm_error, [&](Gateways& all) {
    require_flags(flags, TMNOFLAGS);
    if (all.contains(rmid) && all.at(rmid).is_associated())
      throw Failure(Code::protocol, "a branch is active; call xa_end first");
    all.erase(rmid);
    return Code::ok;
  });
}

int recover(XID* page, long count, int rmid, long flags) {
  return guarded(Code::rm_error,
                 [&](Gateways& all) { return require_open(all, rmid).recover(page, count, flags); });
}

int complete(int* /*handle*/, int* /*result*/, int /*rmid*/, long /*flags*/) {
  return fail(XAER_PROTO, "no asynchronous call is under way");
}

}  // namespace
}  // namespace flextx::api

using flextx::api::entry;
using flextx::api::Gateway;

xa_switch_t flextx_gateway_switch{"flextx",
                                  TMNOFLAGS,
                                  0,
                                  flextx::api::open,
                                  flextx::api::close,
                                  entry<&Gateway::start>,
                                  entry<&Gateway::end>,
                                  entry<&Gateway::rollback>,
                                  entry<&Gateway::prepare>,
                                  entry<&Gateway::commit>,
                                  flextx::api::recover,
                                  entry<&Gateway::forget>,
                                  flextx::api::complete};
