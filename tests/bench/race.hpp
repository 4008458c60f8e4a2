// Contenders take turns in short rounds, so that a slow spell of the machine falls on all alike.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>
#include <vector>

namespace flextx::bench {

using Seconds = std::chrono::duration<double>;

struct Effort {
  int rounds;
  Seconds round_time;
};

struct Round {
  double rate = 0;
  std::vector<double> latencies;  // in milliseconds, of each transaction
};

// The clients of one contender. Each has an account of its own, numbered from 1.
class Team {
 public:
  virtual ~Team() = default;
  virtual Round play(int clients, Seconds length) = 0;
};

using Transfer = std::function<void()>;

// A thread for each client, on which `connect` is called before this returns.
std::unique_ptr<Team> threads(int clients, const std::function<Transfer(int account)>& connect);

struct Contender {
  std::string name;
  std::shared_ptr<Team> team;
};

struct Score {
  std::string name;
  std::vector<double> rates;  // by round
  double p50 = 0;
  double p99 = 0;

  double rate() const;
  // The median of the rounds' ratios.
  double ratio_to(const Score& other) const;
};

struct Race {
  int clients;
  std::vector<Score> scores;
  std::int64_t transfers = 0;  // with those of the warm-up

  const Score& operator[](const std::string& name) const;
  // With each contender's ratio to the baseline.
  void print(const std::string& baseline) const;
};

Race race(const std::vector<Contender>& all, int clients, const Effort& effort);

double quantile(std::vector<double> values, double share);
// Prints a figure beside its target, and returns `is_met`.
bool judge(const std::string& what, double figure, const std::string& target, bool is_met);
bool judge(const std::string& what, double figure, double least);

}  // namespace flextx::bench
