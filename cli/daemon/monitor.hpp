#pragma once

#include <mutex>

#include "base/net/http.hpp"
#include "cli/commands.hpp"

namespace flextx::cli {

// Answers the daemon's read-only routes. Thread-safe.
class Monitor {
 public:
  explicit Monitor(std::string manager) : manager_(std::move(manager)) {}

  // Why there is no engine yet.
  void set_failure(std::string reason);
  // Once this has returned, no request uses the previous engine. It may be null.
  void set_engine(tm::Engine* engine, bool shows_parameters);
  void note_reload(bool has_succeeded);

  net::HttpResponse answer(const net::HttpRequest& request);

 private:
  Overview look(const std::optional<tm::TransactionId>& besides) const;
  const Overview& overview();
  std::string metrics();
  net::HttpResponse status(const std::string& id);

  const std::string manager_;
  std::mutex mutex_;
  std::string failure_ = "the daemon is starting";
  tm::Engine* engine_ = nullptr;
  bool shows_parameters_ = false;
  bool has_failed_to_reload_ = false;
  Overview overview_;
  base::Instant fresh_until_{};
};

}  // namespace flextx::cli
