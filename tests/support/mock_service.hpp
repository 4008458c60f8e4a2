#pragma once

#include <mutex>
#include <optional>
#include <vector>

#include "base/net/listener.hpp"
#include "tests/support/port.hpp"

namespace flextx::test {

// An HTTP service on loopback for steps to call. It keeps every request that it gets.
class MockService {
 public:
  // The handler is called on several threads at once.
  explicit MockService(net::Listener::Handler handler) : handler_(std::move(handler)) { start(); }

  void start() {
    const auto answer = [this](const net::HttpRequest& request) {
      std::unique_lock lock(mutex_);
      requests_.push_back(request);
      lock.unlock();
      return handler_(request);
    };
    listener_.emplace(net::ListenerSettings{{"127.0.0.1", std::to_string(port_.number())}}, answer,
                      base::no_diagnostics);
  }
  // It waits for the answers that are under way.
  void stop() { listener_.reset(); }

  std::string url() const { return "http://" + port_.endpoint(); }
  // For a configuration.
  std::string section(const std::string& name) const {
    return "[endpoints." + name + "]\nurl = \"" + url() + "\"\n";
  }
  std::vector<net::HttpRequest> requests() const {
    const std::lock_guard lock(mutex_);
    return requests_;
  }

 private:
  const Port port_;
  const net::Listener::Handler handler_;
  mutable std::mutex mutex_;
  std::vector<net::HttpRequest> requests_;
  std::optional<net::Listener> listener_;
};

}  // namespace flextx::test
