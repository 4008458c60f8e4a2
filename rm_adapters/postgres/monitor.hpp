#pragma once

#include <libpq-events.h>
#include <libpq-fe.h>

#include <string>
#include <string_view>
#include <utility>

#include "rm_adapters/common/session.hpp"

namespace flextx::rm::postgres {

// Watches the results that the application gets in a branch. Their command tags tell, at no cost to the
// server, that the branch has written, why it failed, and whether the application has ended it on its own.
class Monitor {
 public:
  struct Observations {
    bool has_sentinel = false;
    bool wrote = false;
    bool saw_savepoint = false;
    bool saw_rollback = false;  // ROLLBACK TO SAVEPOINT has the same tag
    bool disturbed = false;     // by a rollback or an error: either may have ended the transaction
    bool ran_on = false;        // a statement may have taken effect after that
    bool set_on = false;        // one of those may have changed a setting
    bool restarted = false;     // the transaction certainly ended
    bool committed = false;
    bool reset = false;    // by PQreset, after which nothing could run
    std::string error;     // the one that put the transaction in its failed state
    std::string sqlstate;  // of that
  };

  // What keeps the application's later statements from committing, should it end the branch itself.
  enum class Fallback {
    none,
    read_only,  // the session has default_transaction_read_only on
    sever,      // the monitor cuts the connection
  };

  // To be run in each branch. It changes nothing there, but the server reports the setting
  // whenever it changes (from version 14), which tells the end of the transaction from the undoing of a
  // savepoint.
  static std::string set_sentinel(Fallback fallback) {
    return std::string("SET LOCAL default_transaction_read_only = ") + sentinel(fallback);
  }
  static const char* sentinel(Fallback fallback) { return fallback == Fallback::read_only ? "off" : "on"; }
  // What a COMMIT of the application's fails with, in a branch that is guarded.
  static constexpr std::string_view commit_refusal = "only flextx may commit this transaction";

  // While one exists, a rollback to a savepoint is the adapter's own, and no reason to cut the connection.
  class Own {
   public:
    explicit Own(Monitor& monitor) : monitor_(monitor) { monitor_.is_own_ = true; }
    ~Own() { monitor_.is_own_ = false; }
    Own(const Own&) = delete;
    Own& operator=(const Own&) = delete;

   private:
    Monitor& monitor_;
  };

  // Until detach(), or the end of the connection. False if it has a monitor already.
  bool attach(PGconn* connection);
  void detach();
  // Null once the application has destroyed it.
  PGconn* connection() const { return connection_; }

  void start(Fallback fallback = Fallback::none);
  void note_sentinel() { seen_.has_sentinel = true; }
  bool lacks_sentinel() const { return watching_ && !seen_.has_sentinel; }
  void stop();
  void resume() { watching_ = true; }
  const Observations& seen() const { return seen_; }

  // Whether the application has called PQreset since this was last asked.
  bool take_reset();
  // Likewise for RESET and DISCARD ALL.
  bool take_lost_settings();
  // Likewise for DEALLOCATE ALL and DISCARD ALL.
  bool take_lost_statements();

 private:
  static int on_event(PGEventId id, void* info, void* unused);
  void on_reset();
  void on_result(PGresult* result) noexcept;
  void on_error(const PGresult* result);
  void on_tag(std::string_view tag);
  void check_sentinel();

  PGconn* connection_ = nullptr;
  Fallback fallback_ = Fallback::none;
  bool is_own_ = false;
  bool watching_ = false;
  bool reset_ = false;
  bool lost_settings_ = false;
  bool lost_statements_ = false;
  Observations seen_;
};

// The server's message and its hint, on one line.
std::string message_of(const PGresult* result);
std::string one_line(std::string_view text);

// Hears a connection's notices and warnings, which libpq would print on standard error. An application that
// sets a notice processor or receiver gets them as it would without flextx.
class Notices {
 public:
  Notices();
  ~Notices();
  Notices(const Notices&) = delete;
  Notices& operator=(const Notices&) = delete;

  // This object must outlive the connection.
  void attach(PGconn* connection);
  // Until then they are dropped.
  void pass_to(NoticeHandler handler) { handler_ = std::move(handler); }

  // Before each of flextx's own commands. The next two tell of that command.
  void listen();
  // False if the application has set a notice receiver, which leaves none to this object.
  bool are_heard() const { return are_heard_; }
  // Whether the server has warned that it stopped waiting for its synchronous standby.
  bool tell_of_cancelled_wait() const { return cancelled_wait_; }

  // Why the server has ended the session, if it said so while idle. libpq may have read that at any time.
  std::string read_farewell();
  bool heard_farewell() const { return !farewell_.empty(); }
  void forget_farewell() { farewell_.clear(); }

 private:
  static void receive(void* self, const PGresult* notice) noexcept;
  bool take(const PGresult* notice);

  PGconn* connection_ = nullptr;
  PQnoticeProcessor default_processor_ = nullptr;
  NoticeHandler handler_;
  std::string farewell_;
  bool are_heard_ = true;
  bool cancelled_wait_ = false;
};

}  // namespace flextx::rm::postgres
