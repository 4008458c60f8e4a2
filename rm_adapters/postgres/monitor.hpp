#pragma once

#include <libpq-fe.h>

#include <string>
#include <string_view>

namespace flextx::rm::postgres {

// Watches the results that the application gets in a branch. Their command tags tell, at no cost to the
// server, that the branch has written, why it failed, and whether the application has ended it on its own.
class Monitor {
 public:
  struct Observations {
    bool wrote = false;
    bool saw_savepoint = false;
    bool saw_rollback = false;  // ROLLBACK TO SAVEPOINT has the same tag
    bool disturbed = false;  // by a rollback, an error or a reset: any of them may have ended the transaction
    bool ran_on = false;     // a statement succeeded after that
    bool restarted = false;  // the transaction certainly ended
    bool committed = false;
    std::string error;  // the one that put the transaction in its failed state
  };

  // The monitor must outlive the connection.
  void attach(PGconn* connection);

  void start();
  void stop() { watching_ = false; }
  const Observations& seen() const { return seen_; }

  // Whether the application has called PQreset since this was last asked.
  bool take_reset();

 private:
  void on_reset();
  void on_result(PGresult* result) noexcept;
  void on_tag(std::string_view tag);

  bool watching_ = false;
  bool reset_ = false;
  Observations seen_;
};

// The server's message and its hint, on one line.
std::string message_of(const PGresult* result);
std::string one_line(std::string_view text);

}  // namespace flextx::rm::postgres
