#include "tests/bench/race.hpp"

#include <algorithm>
#include <cstdio>
#include <future>
#include <numeric>
#include <random>
#include <semaphore>
#include <thread>
#include <utility>

namespace flextx::bench {
namespace {

using Clock = std::chrono::steady_clock;

// A thread that keeps its connections between rounds.
class Player {
 public:
  void join(const std::function<Transfer()>& connect) {
    order([&](Transfer& transfer) {
      transfer = connect();
      return Round{};
    }).get();
  }

  ~Player() {
    next_ = {};
    ordered_.release();
  }

  std::future<Round> play(Seconds length) {
    return order([length](Transfer& transfer) {
      Round round;
      const Clock::time_point start = Clock::now();
      Clock::time_point now = start;
      while (now - start < length) {
        transfer();
        const Clock::time_point before = std::exchange(now, Clock::now());
        round.latencies.push_back(std::chrono::duration<double, std::milli>(now - before).count());
      }
      round.rate = static_cast<double>(round.latencies.size()) / Seconds(now - start).count();
      return round;
    });
  }

 private:
  std::future<Round> order(std::function<Round(Transfer&)> task) {
    next_ = std::packaged_task<Round(Transfer&)>(std::move(task));
    std::future<Round> result = next_.get_future();
    ordered_.release();
    return result;
  }

  void serve() {
    Transfer transfer;
    for (ordered_.acquire(); next_.valid(); ordered_.acquire()) std::exchange(next_, {})(transfer);
  }

  std::packaged_task<Round(Transfer&)> next_;
  std::binary_semaphore ordered_{0};
  std::jthread thread_{[this] { serve(); }};
};

class Threads final : public Team {
 public:
  Threads(int clients, const std::function<Transfer(int)>& connect) {
    for (int account = 1; account <= clients; ++account)
      players_.emplace_back(std::make_unique<Player>())->join([&] { return connect(account); });
  }

  Round play(int clients, Seconds length) override {
    std::vector<std::future<Round>> rounds(static_cast<std::size_t>(clients));
    for (std::size_t i = 0; i < rounds.size(); ++i) rounds[i] = players_.at(i)->play(length);
    for (const auto& round : rounds) round.wait();
    Round all;
    for (auto& round : rounds) {
      const Round one = round.get();
      all.rate += one.rate;
      all.latencies.insert(all.latencies.end(), one.latencies.begin(), one.latencies.end());
    }
    return all;
  }

 private:
  std::vector<std::unique_ptr<Player>> players_;
};

std::vector<double> ratios(const Score& score, const Score& other) {
  std::vector<double> each;
  std::ranges::transform(score.rates, other.rates, std::back_inserter(each), std::divides());
  return each;
}

}  // namespace

std::unique_ptr<Team> threads(int clients, const std::function<Transfer(int)>& connect) {
  return std::make_unique<Threads>(clients, connect);
}

double quantile(std::vector<double> values, double share) {
  std::ranges::sort(values);
  return values.at(static_cast<std::size_t>(share * static_cast<double>(values.size() - 1)));
}

double Score::rate() const { return quantile(rates, 0.5); }
double Score::ratio_to(const Score& other) const { return quantile(ratios(*this, other), 0.5); }

const Score& Race::operator[](const std::string& name) const {
  return *std::ranges::find(scores, name, &Score::name);
}

void Race::print(const std::string& baseline) const {
  std::printf("\n%2d %-38s %9s %6s %13s %8s %8s\n", clients, clients == 1 ? "client" : "clients", "commits/s",
              "ratio", "middle half", "p50 ms", "p99 ms");
  for (const Score& score : scores) {
    const std::vector<double> each = ratios(score, (*this)[baseline]);
    std::printf("   %-38s %9.0f %6.2f %5.2f to %.2f %8.2f %8.2f\n", score.name.c_str(), score.rate(),
                quantile(each, 0.5), quantile(each, 0.25), quantile(each, 0.75), score.p50, score.p99);
  }
  std::fflush(stdout);
}

// The order changes, since each contender leaves the servers some clearing up to do in the next one's turn.
Race race(const std::vector<Contender>& all, int clients, const Effort& effort) {
  Race result{clients};
  for (const Contender& contender : all) {
    result.scores.push_back({contender.name});
    result.transfers += std::ssize(contender.team->play(clients, effort.round_time).latencies);
  }
  std::vector<std::vector<double>> latencies(all.size());
  std::vector<std::size_t> order(all.size());
  std::iota(order.begin(), order.end(), 0);
  std::mt19937 random(1);
  for (int round = 0; round < effort.rounds; ++round) {
    std::ranges::shuffle(order, random);
    for (const std::size_t i : order) {
      const Round played = all[i].team->play(clients, effort.round_time);
      result.scores[i].rates.push_back(played.rate);
      result.transfers += std::ssize(played.latencies);
      latencies[i].insert(latencies[i].end(), played.latencies.begin(), played.latencies.end());
    }
  }
  for (std::size_t i = 0; i < all.size(); ++i) {
    result.scores[i].p50 = quantile(latencies[i], 0.5);
    result.scores[i].p99 = quantile(latencies[i], 0.99);
  }
  return result;
}

bool judge(const std::string& what, double figure, const std::string& target, bool is_met) {
  std::printf("%-6s %s: %.2f (target: %s)\n", is_met ? "met" : "MISSED", what.c_str(), figure,
              target.c_str());
  return is_met;
}

bool judge(const std::string& what, double figure, double least) {
  std::array<char, 32> target{};
  std::snprintf(target.data(), target.size(), "%.2f or more", least);
  return judge(what, figure, target.data(), figure >= least);
}

}  // namespace flextx::bench
