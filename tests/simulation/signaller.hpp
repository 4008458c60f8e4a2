#pragma once

#include <deque>
#include <optional>

#include "tests/simulation/node.hpp"

namespace flextx::test {

// Sends signals to the plans that wait for them, and judges what the senders were told by what the steps got.
class Signaller {
 public:
  // A signal's step has the same name. It carries a "result" that is negative, and tells its sender.
  struct Target {
    tm::TransactionId plan;
    std::string name;

    bool operator==(const Target&) const = default;
  };

  Signaller(Environment& env, Invariants& invariants) : env_(env), invariants_(invariants) {}

  // Returns those of the plan's steps that wait for a signal.
  std::vector<Target> expect(const tm::TransactionId& plan, const tm::flex::Program& program);
  // A new signal, or one whose sender is in doubt.
  void send(Node& node, const Target& target);
  // Without faults: lets all the plans go on that still wait.
  void end_waits(Node& node);

  void heard(const PlanReport& report);
  // A step has used this result of its predecessor.
  void used(const Value& result);
  void check_outcomes();

 private:
  using Kind = tm::flex::Signal::Kind;
  enum class Answer { awaited, unknown, counts, refused };

  struct Sending {
    Target target;
    Kind kind;
    Answer answer = Answer::awaited;
  };

  // What a step has got.
  struct Receipt {
    Target target;
    Kind kind;
    std::optional<std::size_t> sending;  // if the values are known
  };

  bool send_again(Node& node, std::size_t number);
  Answer post(Node& node, std::size_t number);
  void check(const Receipt& receipt);

  Environment& env_;
  Invariants& invariants_;
  std::vector<Target> targets_;
  std::deque<Sending> sendings_;
  std::vector<Receipt> receipts_;
};

}  // namespace flextx::test
