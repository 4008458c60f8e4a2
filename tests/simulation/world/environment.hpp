#pragma once

#include <iomanip>
#include <ostream>
#include <random>

#include "base/clock.hpp"
#include "tests/simulation/world/events.hpp"
#include "tests/simulation/world/scheduler.hpp"

namespace flextx::test {

// No pause, outage or delay lasts longer, except for Event::slow_snapshot and Event::long_pause.
inline constexpr Time longest_fault = 120ms;

// A fault that can be planted in the simulated adapter, to show that the invariants catch it. Most take the
// primary's word for one thing, which its standby may lack.
enum class Bug {
  none,
  trusts_prepare,
  trusts_commit,
  trusts_fate,
  trusts_one_phase,
  skips_barrier,
  skips_helper
};

// What every part of the simulated world shares: time, chance, the counts and the trace.
class Environment : public Scheduler {
 public:
  // Each seed has its own mix of faults, and leaves many out: with all of them at once, few transactions
  // would get far enough to be at risk.
  Environment(std::uint64_t seed, Tally& tally, std::ostream* out) : random_(seed), tally_(tally), out_(out) {
    const std::uint64_t eighths = 1 + below(7);
    for (const EventKind& kind : event_kinds) {
      if (kind.odds == 0 || below(8) >= eighths) continue;
      odds_[index_of(kind.event)] = std::max(2U, (kind.odds << below(3)) / 2);
    }
  }

  // The standard's distributions differ between libraries; its engines do not.
  std::uint64_t below(std::uint64_t bound) { return random_() % bound; }
  bool one_in(std::uint64_t odds) { return below(odds) == 0; }
  Time up_to(Time most) { return Time(1 + below(static_cast<std::uint64_t>(most.count()))); }
  Time latency() { return up_to(400us); }
  // Short ones are as likely as long ones.
  Time outage() { return up_to(longest_fault / (1 << below(6))); }

  // Whether the fault takes this chance. If so, it is counted.
  template <class... Details>
  bool strikes(Event fault, const Details&... details) {
    const unsigned odds = odds_[index_of(fault)];
    if (odds == 0 || !one_in(odds)) return false;
    count(fault, details...);
    return true;
  }
  void stop_faults() { odds_ = {}; }

  template <class... Details>
  void count(Event event, const Details&... details) {
    ++tally_[index_of(event)];
    const EventKind& kind = event_kinds[index_of(event)];
    trace(kind.odds > 0 ? "FAULT" : "--", kind.name, details...);
  }

  template <class... Words>
  void trace(const Words&... words) {
    if (out_ == nullptr || process().dead) return;
    *out_ << std::right << std::setw(8) << now().count() << "  " << std::left << std::setw(10)
          << process().name;
    ((*out_ << ' ' << words), ...) << '\n';
  }

  // Comes before each effect of a thread. Other threads run, and anything may fail. False if the caller's
  // process is dead.
  bool step() {
    if (process().dead) return false;
    on_step();
    sleep(strikes(Event::thread_stall) ? outage() : latency());
    return !process().dead;
  }
  std::function<void()> on_step;
  // Hears of each statement and request of a plan, with the plan's number.
  std::function<void(std::size_t)> on_plan_work = [](std::size_t) {};
  Bug bug = Bug::none;

 private:
  std::mt19937_64 random_;
  std::array<unsigned, event_kinds.size()> odds_{};
  Tally& tally_;
  std::ostream* out_;
};

class SimulatedClock final : public base::Clock {
 public:
  explicit SimulatedClock(Environment& env) : env_(env) {}

  base::Instant now() override { return base::Instant(env_.now() + env_.process().skipped); }
  base::Moment moment() override {
    return base::Moment(std::chrono::floor<base::Duration>(now().time_since_epoch()));
  }

  void sleep(base::Duration duration) override {
    if (env_.step()) return env_.sleep(duration);
    env_.process().skipped += 1h;
  }

  void give_way(base::Duration longest) override {
    if (env_.one_in(2)) env_.sleep(env_.up_to(longest));
  }

  void wait(std::condition_variable& /*condition*/, std::unique_lock<std::mutex>& lock) override {
    lock.unlock();
    env_.count(Event::shared_sync);
    env_.sleep(env_.one_in(8) ? env_.outage() : env_.latency());
    lock.lock();
  }

  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  base::Instant /*deadline*/) override {
    wait(condition, lock);
  }

 private:
  Environment& env_;
};

}  // namespace flextx::test
