#pragma once

#include <mysql.h>

#include <string_view>

namespace flextx::rm::mysql {

// Whether it is surely one statement that only reads or changes rows, and so cannot commit.
bool is_plain_work(std::string_view sql);

class TapListener {
 public:
  struct Command {
    bool resets_session;
    bool is_plain_work;
  };

  virtual void before_command(Command command) = 0;
  virtual void before_read() = 0;
  // The library's error, if any, is that of what was just read.
  virtual void after_read() = 0;

 protected:
  ~TapListener() = default;
};

// A MYSQL that tells what is sent and read on it, by way of Connector/C's table of methods. That shows what
// the application does in a branch, and lets a reply wait until the handle is next used. With another client
// library there is no tap, and the adapter does without both.
struct TappedHandle {
  MYSQL mysql;  // first, so that a MYSQL* leads back here
  TapListener* listener;
  bool query_unanswered;
  bool is_in_call =
      false;  // outside the library, only if a non-blocking call has not been continued to its end

  // After each connect.
  void install_tap();
  // False as well if the library has reconnected by itself.
  bool is_tapped() const;
};

}  // namespace flextx::rm::mysql
