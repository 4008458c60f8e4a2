#pragma once

#include <mutex>
#include <tuple>
#include <utility>

#include "tests/support/process.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {

// Runs a program, and kills it as it sends a chosen request through a Proxy.
class Killer {
 public:
  Proxy::Rule rule() {
    return [this](const std::string& request) {
      const std::lock_guard lock(mutex_);
      if (victim_ == 0 || request.find(text_) == std::string::npos || --left_ > 0) return Proxy::Action::pass;
      kill(std::exchange(victim_, 0), SIGKILL);
      return arrives_ ? Proxy::Action::lose_reply : Proxy::Action::cut;
    };
  }

  // At that many requests with the text. The server gets the last one only if it `arrives`.
  Ran run(const std::vector<std::string>& command, const std::string& text, int count = 1,
          bool arrives = false) {
    std::unique_lock lock(mutex_);
    Process program(command);
    std::tie(victim_, text_, left_, arrives_) = std::tuple(program.id(), text, count, arrives);
    lock.unlock();
    const int status = program.wait();
    lock.lock();
    victim_ = 0;
    return {status, program.output(), program.errors()};
  }

 private:
  std::mutex mutex_;
  pid_t victim_ = 0;
  std::string text_;
  int left_ = 0;
  bool arrives_ = false;
};

}  // namespace flextx::test
