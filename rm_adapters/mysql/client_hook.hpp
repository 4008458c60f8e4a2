#pragma once

#include <mysql.h>

#include <string_view>

namespace flextx::rm::mysql {

#ifdef MARIADB_PACKAGE_VERSION_ID
constexpr bool is_built_for_hook = true;
#else
constexpr bool is_built_for_hook = false;
#endif

class ClientHook {
 public:
  struct Command {
    bool resets_session;
    std::size_t size;
    std::string_view sql;  // of a query that is sent as text
    std::string_view prepared_sql;
    bool changes_session;  // without SQL
  };

  // False keeps it from being sent, and the listener has then set the error.
  virtual bool before_command(Command command) = 0;
  virtual void before_read() = 0;
  // The library's error, if any, is that of what was just read.
  virtual void after_read() = 0;

 protected:
  ~ClientHook() = default;
};

// A MYSQL that tells what is sent and read on it, by way of Connector/C's table of methods. That shows what
// the application does in a branch, and lets a reply wait until the handle is next used. With a client
// library whose table is not known there is no client hook, and the adapter asks the server what has
// happened.
struct HookedHandle {
  MYSQL mysql;  // first, so that a MYSQL* leads back here
  ClientHook* listener;
  bool query_unanswered;
  bool is_in_call =
      false;  // outside the library, only if a non-blocking call has not been continued to its end

  // After each connect.
  void install_hook();
  // False as well if the library has reconnected by itself.
  bool is_hooked() const;
  // While it is hooked: sends a command's code and arguments, and leaves the reply unread.
  bool send(std::string_view command);
};

}  // namespace flextx::rm::mysql
