#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "base/clock.hpp"
#include "tm/protocol/identity.hpp"
#include "xa/extension.hpp"
#include "xa/switch.hpp"

namespace flextx::tm {

struct PoolSettings {
  std::size_t most = 0;   // zero for no maximum
  base::Duration wait{};  // for a connection to come free
  base::Duration idle{};  // after which one is closed; zero for never
};

struct ResourceSettings {
  enum class HoldsKeys { no, by_default, by_choice };

  std::string name;
  xa::Driver driver;
  std::string open_info;  // may hold a password
  std::string close_info;
  bool is_logical = false;  // its branches are logged with the decision instead of being prepared
  bool holds_log = false;
  bool is_serializable = false;  // in every transaction that names no level
  HoldsKeys holds_keys = HoldsKeys::no;
  bool guards_commit = false;
  PoolSettings pool;
  std::string definition;        // of one that a program has added; see ResourceCatalog
  bool shares_sessions = false;  // open_info leads to a pooler in transaction mode
  std::string direct_info;       // leads past that pooler, unless it is empty; may hold a password

  // Whether even flextx's own work has to queue for a session behind the transactions that wait for it.
  bool has_only_pooler() const { return shares_sessions && direct_info.empty(); }
};

// The message, starting with the resource's name.
inline std::string with_name(const std::string& resource, const std::string& message) {
  return message.starts_with(resource + ": ") ? message : resource + ": " + message;
}
inline xa::Failure with_name(const std::string& resource, const xa::Failure& failure) {
  return {failure.code(), with_name(resource, failure.what()), failure.cause()};
}

// A connection to a resource: its switch and, for a built-in adapter, its extension. It serves one thread at
// a time. After a failure it reconnects for the calls that can make use of a new connection.
class RmConnection {
 public:
  // `is_adopted` if it works on a handle of the application's own.
  RmConnection(ResourceSettings settings, xa::Connection reserved, bool is_adopted = false);
  ~RmConnection();
  RmConnection(const RmConnection&) = delete;
  RmConnection& operator=(const RmConnection&) = delete;

  const std::string& name() const { return settings_.name; }
  // A foreign switch keeps its state by thread, so its connection must stay on the thread that opened it.
  bool is_foreign() const { return extension_ == nullptr; }
  const xa::Capabilities& capabilities() const { return capabilities_; }
  // For a connection that is known to have this capability.
  xa::SqlDatabase& database() const;
  void* native() const { return extension_ ? extension_->native() : nullptr; }
  xa::Role role() const { return extension_ ? extension_->role() : xa::Role::writer; }
  std::optional<sql::Dialect::Family> family() const { return settings_.driver.family; }
  const xa::Traits& traits() const { return settings_.driver.traits; }
  bool is_logical() const { return settings_.is_logical; }
  bool holds_log() const { return settings_.holds_log; }
  bool is_adopted() const { return is_adopted_; }
  bool guards_commit() const { return is_adopted_ || settings_.guards_commit; }
  bool is_open() const { return switch_.is_open(); }
  bool is_in_branch() const { return switch_.is_associated(); }
  bool answers_later() const { return switch_.is_open() && switch_.is_asynchronous(); }
  xa::Affinity affinity() const { return extension_ ? extension_->affinity() : xa::Affinity::none; }

  // Whether it has prepared a branch that no other connection can finish.
  bool holds_prepared_branch() const { return has_voted_yes_ && affinity() != xa::Affinity::none; }

  // open(), close(), scan() and lists() throw xa::Failure, whose message starts with the resource's name.
  void open();
  void close();
  std::vector<xa::Xid> scan();
  // Whether a scan that began after `since` lists this resource's branch of the transaction. One scan answers
  // many such questions, so the answer may be older than what has been done to the branch after `since`.
  bool lists(const TransactionId& transaction, base::Instant since, base::Clock& clock);
  // For a question that can wait: whether lists() would read a long list again that it has only just read.
  bool would_rescan_too_soon(base::Instant since, base::Instant now) const {
    constexpr base::Duration pause_for_each_branch(1);
    return listed_at_ <= since && now < listed_at_ + (pause_for_each_branch * std::ssize(listed_));
  }
  // Gives up the connection, so that another can finish the branch that it prepared.
  void hang_up() noexcept;
  // When its transaction has ended. It releases the session, and if it is adopted it hangs up, and leaves the
  // application its handle.
  void return_handle() noexcept;
  // See xa::Extension.
  void release_session() noexcept {
    if (extension_) extension_->release_session();
  }
  bool is_from_bounded_pool() const { return settings_.pool.most > 0 && !is_adopted_; }
  // For its next borrower. False if it had better be closed.
  bool reset_session() { return !extension_ || extension_->reset_session(); }
  // Outside a transaction: reconnects a built-in adapter if its connection has been lost, and if it can.
  void refresh();
  // From any thread. See xa::Cancel; without that capability it does nothing.
  std::function<void()> interrupt();
  // From then until it is refreshed. The switch stays open, and would reconnect for its next branch.
  bool was_interrupted() const { return was_interrupted_; }

  void submit(xa::Call call, const xa::Xid& xid);
  xa::Code complete();
  // Instead of complete(): leaves the reply unread until the connection is next used.
  void complete_later(std::function<void(xa::Code)> on_reply) { on_reply_ = std::move(on_reply); }
  // Why the last call did not give XA_OK, starting with the resource's name.
  const std::string& error() const { return error_; }
  xa::DatabaseError cause() const { return extension_ ? extension_->cause() : xa::DatabaseError(); }

  // A resource with TMREGISTER gets no xa_start. It is offered a branch, and takes it by calling ax_reg.
  bool registers_dynamically() const { return switch_.registers_dynamically(); }
  void offer(const xa::Xid& xid);
  // Returns whether the offer was taken.
  bool withdraw_offer();
  int on_ax_reg(XID& xid);
  int on_ax_unreg();

  // xa::CommitOrder::connections_made(), when the branches that were prepared before had all ended.
  std::uint64_t last_clear_connection = 0;

 private:
  enum class Registration { none, local, global };

  void read_pending_reply();
  std::string explain(const char* call, xa::Code code) const;

  const ResourceSettings settings_;
  const std::shared_ptr<xa::Extension> extension_;
  const xa::Capabilities capabilities_;
  const bool is_adopted_;
  xa::Switch switch_;
  bool ever_opened_ = false;
  std::atomic<bool> was_interrupted_ = false;

  xa::Call call_ = xa::Call::start;
  bool has_voted_yes_ = false;
  std::string error_;
  std::function<void(xa::Code)> on_reply_;

  std::vector<TransactionId> listed_;  // sorted
  base::Instant listed_at_ = base::Instant::min();

  std::optional<xa::Xid> offer_;
  Registration registration_ = Registration::none;
};

}  // namespace flextx::tm
