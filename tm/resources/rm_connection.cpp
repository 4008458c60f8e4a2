#include "tm/resources/rm_connection.hpp"

#include <algorithm>
#include <map>
#include <mutex>
#include <utility>

#include "base/process.hpp"

namespace flextx::tm {
namespace {

// A foreign switch may count its users without a lock, and flextx's own threads open
// and close it at moments that the application cannot know.
std::unique_lock<std::mutex> take_turn(const xa::Driver& driver) {
  if (driver.reserve) return {};
  struct Turns {
    std::mutex mutex;
    std::map<const xa_switch_t*, std::mutex> by_switch;
  };
  auto& turns = base::per_process<Turns>();
  std::unique_lock lock(turns.mutex);
  std::mutex& turn = turns.by_switch[driver.entries];
  lock.unlock();
  return std::unique_lock(turn);
}

}  // namespace

using xa::Code;

RmConnection::RmConnection(ResourceSettings settings, xa::Connection reserved, bool is_adopted)
    : settings_(std::move(settings)),
      extension_(std::move(reserved.extension)),
      capabilities_(extension_ ? extension_->capabilities() : xa::Capabilities()),
      is_adopted_(is_adopted),
      switch_(*settings_.driver.entries, reserved.rmid) {}

RmConnection::~RmConnection() { is_adopted_ ? return_handle() : hang_up(); }

xa::SqlDatabase& RmConnection::database() const {
  FLEXTX_CHECK(capabilities_.database != nullptr);
  return *capabilities_.database;
}

std::string RmConnection::explain(const char* call, Code code) const {
  const std::string detail = extension_ ? extension_->error() : "";
  return name() + ": " + (detail.empty() ? call + (" returned " + xa::to_string(code)) : detail);
}

void RmConnection::read_pending_reply() {
  if (on_reply_) std::exchange(on_reply_, nullptr)(switch_.complete());
}

void RmConnection::open() {
  read_pending_reply();
  if (is_open()) return;
  listed_at_ = base::Instant::min();  // a foreign switch may know prepared branches only from a scan
  const auto turn = take_turn(settings_.driver);
  const Code code = switch_.open(settings_.open_info);
  if (code != Code::ok) throw xa::Failure(code, explain("xa_open", code));
  ever_opened_ = true;
}

void RmConnection::close() {
  read_pending_reply();
  has_voted_yes_ = false;
  if (!std::exchange(ever_opened_, false)) return;
  const auto turn = take_turn(settings_.driver);
  const Code code = switch_.close(settings_.close_info);
  if (code != Code::ok) throw xa::Failure(code, explain("xa_close", code));
}

void RmConnection::hang_up() noexcept {
  try {
    close();
  } catch (const std::exception&) {  // Ignored: nothing more is wanted of this connection.
  }
}

void RmConnection::return_handle() noexcept {
  release_session();
  if (!is_adopted_) return;
  extension_->return_handle();
  hang_up();
}

void RmConnection::refresh() {
  if (!extension_) return;
  read_pending_reply();
  was_interrupted_ = false;
  ever_opened_ |= switch_.open(settings_.open_info) == Code::ok;
}

std::function<void()> RmConnection::interrupt() {
  if (capabilities_.cancel == nullptr) return nullptr;  // XA has no way to end a branch from another thread
  was_interrupted_ = true;
  return capabilities_.cancel->interrupt();
}

std::vector<xa::Xid> RmConnection::scan() {
  // A connection that sat idle may have died unnoticed, so a failure on one earns a second try.
  for (bool was_open = is_open();; was_open = false) {
    open();
    try {
      return switch_.recover();
    } catch (const xa::Failure& failure) {
      if (was_open && !is_open()) continue;
      throw xa::Failure(failure.code(),
                        extension_ ? explain("xa_recover", failure.code()) : name() + ": " + failure.what());
    }
  }
}

bool RmConnection::lists(const TransactionId& transaction, base::Instant since, base::Clock& clock) {
  if (listed_at_ <= since || !is_open()) {
    const base::Instant start = clock.now();
    const std::vector<xa::Xid> xids = scan();
    listed_.clear();
    for (const xa::Xid& xid : xids) {
      if (const auto id = parse_xid(xid); id && id->resource == name()) listed_.push_back(id->transaction);
    }
    std::sort(listed_.begin(), listed_.end());
    listed_at_ = start;
  }
  return std::binary_search(listed_.begin(), listed_.end(), transaction);
}

void RmConnection::submit(xa::Call call, const xa::Xid& xid) {
  read_pending_reply();
  call_ = call;
  has_voted_yes_ = false;
  error_.clear();
  const bool outlives_connection =
      call == xa::Call::commit || call == xa::Call::rollback || call == xa::Call::forget;
  if (call == xa::Call::start || outlives_connection) {
    try {
      open();
    } catch (const xa::Failure& failure) {
      error_ = failure.what();  // the closed switch answers XAER_RMFAIL
    }
  }
  switch_.submit(call, xid);
}

Code RmConnection::complete() {
  const Code code = switch_.complete();
  has_voted_yes_ = call_ == xa::Call::prepare && code == Code::ok;
  const bool is_yes = code == Code::ok || (call_ == xa::Call::prepare && code == Code::read_only);
  if (!is_yes && error_.empty()) error_ = explain(xa::to_string(call_), code);
  return code;
}

void RmConnection::offer(const xa::Xid& xid) {
  if (registration_ == Registration::local) {
    throw xa::Failure(Code::outside,
                      name() + ": local work is open; finish it before the transaction begins");
  }
  if (offer_) throw xa::Failure(Code::protocol, name() + ": this thread has it in another transaction");
  open();
  offer_ = xid;
}

bool RmConnection::withdraw_offer() {
  offer_.reset();
  return std::exchange(registration_, Registration::none) == Registration::global;
}

int RmConnection::on_ax_reg(XID& xid) {
  if (!registers_dynamically()) return TMER_TMERR;
  if (registration_ != Registration::none) return TMER_PROTO;
  registration_ = offer_ ? Registration::global : Registration::local;
  if (offer_) switch_.associate();
  xid = offer_.value_or(xa::Xid()).raw();
  return TM_OK;
}

int RmConnection::on_ax_unreg() {
  if (!registers_dynamically()) return TMER_TMERR;
  if (registration_ != Registration::local) return TMER_PROTO;
  registration_ = Registration::none;
  return TM_OK;
}

}  // namespace flextx::tm
