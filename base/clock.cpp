#include "base/clock.hpp"

#include <thread>
#include <utility>

namespace flextx::base {
namespace {

class SystemClock final : public Clock {
 public:
  Instant now() override { return std::chrono::steady_clock::now(); }
  void sleep(Duration duration) override { std::this_thread::sleep_for(duration); }
  Moment moment() override { return std::chrono::floor<Duration>(std::chrono::system_clock::now()); }
  void give_way(Duration longest) override {
    constexpr std::chrono::microseconds idle_yield(15);  // one that takes longer has let another run
    const Instant deadline = now() + longest;
    for (Instant before = now(); before < deadline;) {
      std::this_thread::yield();
      const Instant earlier = std::exchange(before, now());
      if (before - earlier < idle_yield) return;
    }
  }
  void wait(std::condition_variable& condition, std::unique_lock<std::mutex>& lock) override {
    condition.wait(lock);
  }
  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  Instant deadline) override {
    condition.wait_until(lock, deadline);
  }
};

}  // namespace

Clock& system_clock() {
  static auto* const clock = new SystemClock;  // outlives the threads that exit() leaves running
  return *clock;
}

}  // namespace flextx::base
