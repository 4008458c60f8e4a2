#pragma once

#include <libpq-fe.h>

#include <memory>
#include <string>

#include "base/clock.hpp"
#include "rm_adapters/postgres/monitor.hpp"

namespace flextx::rm::postgres {

// A PGconn that keeps its address from its first connection on, since the application may hold it.
class Handle {
 public:
  // Checks the URL. The monitor and the notices must outlive this object.
  Handle(std::string url, const xa::Limits& limits, Monitor& monitor, Notices& notices);
  ~Handle() { stop_borrowing(); }
  Handle(const Handle&) = delete;
  Handle& operator=(const Handle&) = delete;

  const std::string& url() const { return url_; }
  // Null until connect() has succeeded.
  PGconn* get() const { return is_borrowed_ ? monitor_.connection() : connection_.get(); }
  // Ends the present connection, if there is one, and makes another. Throws XAER_RMFAIL.
  void connect();

  // Instead of the first connect(). Throws XAER_INVAL if the connection cannot take a branch now.
  void borrow(PGconn* connection);
  bool is_borrowed() const { return is_borrowed_; }
  void stop_borrowing();

 private:
  struct Finish {
    void operator()(PGconn* connection) const { PQfinish(connection); }
  };
  using Owner = std::unique_ptr<PGconn, Finish>;

  Owner start(const char* password) const;
  void complete(PGconn* connection) const;
  Owner connect_first();
  void renew_password(PGconn* connection) const;

  const std::string url_;
  const base::Duration patience_;
  const std::function<std::string()> password_;
  Monitor& monitor_;
  Notices& notices_;
  Owner connection_;
  bool is_borrowed_ = false;
  char* password_room_ = nullptr;  // libpq's copy of a password that is renewed
};

}  // namespace flextx::rm::postgres
