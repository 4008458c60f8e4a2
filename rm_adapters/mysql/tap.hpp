#pragma once

#include <mysql.h>

#include <functional>

namespace flextx::rm::mysql {

// A MYSQL that tells when a command is about to be sent on it, by way of Connector/C's table of methods.
// That shows whether the application has used a branch, and lets a reply wait until the handle is next used.
// With another client library there is no tap, and the adapter does without both.
struct TappedHandle {
  MYSQL mysql;  // first, so that a MYSQL* leads back here
  std::function<void()>* before_command;
  bool query_unanswered;

  // After each connect.
  void install_tap();
  // False as well if the library has reconnected by itself.
  bool is_tapped() const;
};

}  // namespace flextx::rm::mysql
