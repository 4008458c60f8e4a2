#pragma once

#include <libpq-fe.h>

#include <utility>

#include "rm_adapters/common/session.hpp"

namespace flextx::rm::postgres {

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
