#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <string>
#include <string_view>

#include "tm/protocol/branch.hpp"
#include "tm/resources/resources.hpp"

namespace flextx::tm {

// Prometheus's text format. Names and labels are flextx's own words, or have passed base::is_name().
class Exposition {
 public:
  explicit Exposition(const std::string& manager) : labels_("manager=\"" + manager + "\"") {}

  void family(std::string_view name, std::string_view type, std::string_view help);
  // Of the last family.
  void sample(double value, std::string_view label = {}, std::string_view label_value = {},
              std::string_view suffix = {});
  std::string take() { return std::move(text_); }

 private:
  const std::string labels_;
  std::string name_;
  std::string text_;
};

// What an incarnation has done so far. Thread-safe.
struct Metrics {
  using Counter = std::atomic<std::uint64_t>;

  class Histogram {
   public:
    void add(std::chrono::nanoseconds time);
    void expose(Exposition& out, std::string_view name, std::string_view help) const;

   private:
    static constexpr std::array bounds{0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025,
                                       0.05,   0.1,     0.25,   0.5,   1.0,    2.5,   10.0};

    std::array<Counter, bounds.size() + 1> counts_{};
    Counter nanoseconds_ = 0;
  };

  void count(Outcome outcome) { ++transactions.at(static_cast<std::size_t>(outcome) - 1); }
  void expose(Exposition& out) const;

  std::array<Counter, 4> transactions{};  // by outcome
  Counter timeouts = 0;
  Counter deadlocks = 0;
  Counter heuristics = 0;
  Counter recovered_commits = 0;
  Counter recovered_rollbacks = 0;
  Counter committed_plans = 0;
  Counter rolled_back_plans = 0;
  Counter groups = 0;
  Counter combined_batches = 0;
  std::atomic<std::size_t> pending_batches = 0;
  Histogram lifetime;
  Histogram commit_time;
  Histogram log_time;
};

// The application's pools.
void expose_pools(Exposition& out, Resources& resources);

}  // namespace flextx::tm
