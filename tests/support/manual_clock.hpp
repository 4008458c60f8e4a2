#pragma once

#include "base/clock.hpp"

namespace flextx::test {

// Time passes only by a sleep or a timed wait, and then at once. For one thread.
class ManualClock final : public base::Clock {
 public:
  base::Instant now() override { return base::Instant(passed_); }
  base::Moment moment() override { return base::Moment(passed_); }
  void sleep(base::Duration duration) override { passed_ += duration; }
  void give_way(base::Duration /*longest*/) override {}
  void wait(std::condition_variable& condition, std::unique_lock<std::mutex>& lock) override {
    base::system_clock().wait(condition, lock);
  }
  void wait_until(std::condition_variable& /*condition*/, std::unique_lock<std::mutex>& /*lock*/,
                  base::Instant deadline) override {
    sleep(std::chrono::ceil<base::Duration>(deadline - now()));
  }

 private:
  base::Duration passed_ = std::chrono::hours(1);
};

}  // namespace flextx::test
