#pragma once

#include <mutex>

#include "base/net/http.hpp"
#include "cli/commands.hpp"
#include "tm/engine/engine.hpp"

namespace flextx::cli {

// Answers the daemon's three read-only routes. Thread-safe.
class Monitor {
 public:
  explicit Monitor(std::string manager) : manager_(std::move(manager)) {}

  // Why there is no engine yet.
  void set_failure(std::string reason);
  void set_engine(std::shared_ptr<tm::Engine> engine);

  net::HttpResponse answer(const net::HttpRequest& request);

 private:
  const Overview& overview();
  std::string metrics();

  const std::string manager_;
  std::mutex mutex_;
  std::string failure_ = "the daemon is starting";
  std::shared_ptr<tm::Engine> engine_;
  Overview overview_;
  base::Instant fresh_until_{};
};

}  // namespace flextx::cli
