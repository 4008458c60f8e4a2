// Chooses the faults, from a seed.
#pragma once

#include <algorithm>
#include <array>
#include <chrono>
#include <functional>
#include <random>
#include <string>
#include <vector>

namespace flextx::test {

struct Fault {
  enum class Kind {
    kill,
    cut,
    pause,
    vanish,  // killed while it is cut off, so its peers never see its connections close
    fail_over_after_kill,
    fail_over_after_vanishing,
    fail_over_after_losing_standby,  // so the primary dies with commits that the standby lacks
  };

  std::string name() const {
    constexpr std::array verbs{"kill ",
                               "cut ",
                               "pause ",
                               "vanish ",
                               "fail over the killed ",
                               "fail over the vanished ",
                               "cut off the standby of, then fail over, "};
    return verbs.at(static_cast<std::size_t>(kind)) + host + (hits_standby ? "'s standby" : "");
  }

  Kind kind;
  std::string host;  // a database goes by its engine's name, however many servers it has
  bool hits_standby = false;
  std::chrono::milliseconds delay{};
  std::chrono::milliseconds length{};
};

// Deals a whole deck before it repeats a fault, so that a short soak meets every kind.
class Dealer {
 public:
  // Gives the faults without their times.
  using Deck = std::function<std::vector<Fault>(std::mt19937&)>;

  Dealer(unsigned seed, Deck new_deck) : random_(seed), new_deck_(std::move(new_deck)) {}

  // Faults that are to overlap, each on another host.
  std::vector<Fault> round(int most) {
    if (deck_.empty()) shuffle();
    const int size = std::min(most, between(1, 4));
    std::vector<Fault> dealt;
    std::erase_if(deck_, [&](const Fault& fault) {
      if (std::ssize(dealt) == size || std::ranges::count(dealt, fault.host, &Fault::host) > 0) return false;
      dealt.push_back(fault);
      return true;
    });
    return dealt;
  }

 private:
  int between(int least, int most) { return std::uniform_int_distribution(least, most)(random_); }

  // In milliseconds. A silence that nobody is told of is to outlast the tellers' timeouts at times.
  int longest(Fault::Kind kind) {
    if (kind == Fault::Kind::cut) return between(0, 3) == 0 ? 3000 : 200;
    if (kind == Fault::Kind::pause || kind == Fault::Kind::fail_over_after_losing_standby) return 5000;
    return 200;
  }

  void shuffle() {
    deck_ = new_deck_(random_);
    for (Fault& fault : deck_) {
      fault.delay = std::chrono::milliseconds(between(0, 400));
      fault.length = std::chrono::milliseconds(between(0, longest(fault.kind)));
    }
    std::ranges::shuffle(deck_, random_);
  }

  std::mt19937 random_;
  Deck new_deck_;
  std::vector<Fault> deck_;
};

}  // namespace flextx::test
