// Signals on their way to plans. A signal is a note in the log from when it is sent until its plan has it. Of
// two with one name, only the first can become a note. Functions throw std::runtime_error if the log fails.
#pragma once

#include <functional>
#include <memory>
#include <mutex>

#include "tm/flex/progress.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

class Execution;

// The signal does not count, and never will.
class SignalRefused : public Error {
 public:
  using Error::Error;
};

inline constexpr const char* signal_note = "signal";

// False if the plan has a note of that name already.
bool post_signal(NoteStore& log, const TransactionId& plan, const flex::Signal& signal);
std::optional<flex::Signal> find_signal(NoteStore& log, const TransactionId& plan, const std::string& name);
// Unless the note is of another signal by now.
void erase_signal(NoteStore& log, const TransactionId& plan, const flex::Signal& signal);

// Sends signals, and hands them to the plans that run here. One look at the log serves all of those, however
// many wait. Thread-safe.
class Signals {
 public:
  static constexpr std::size_t largest = std::size_t{64} * 1024;
  static constexpr base::Duration time_between_looks{200};

  struct Recipients {
    std::function<std::shared_ptr<Execution>(const TransactionId&)> find;  // null unless it runs here
    std::function<bool()> exist;
  };

  Signals(Coordinator& coordinator, Recipients recipients)
      : coordinator_(coordinator), recipients_(std::move(recipients)) {}

  // On return the signal is durable, and its step will get it. Throws SignalRefused.
  void send(const TransactionId& plan, flex::Signal signal);

  void deliver();
  // Has deliver() called for as long as there are recipients.
  void watch();
  void stop();

 private:
  bool is_pending(const TransactionId& plan, const flex::Signal& signal);
  bool await_receipt(const TransactionId& plan, const flex::Signal& signal);
  void confirm_first(const TransactionId& plan, const flex::Signal& signal);
  bool confirm_repeat(const TransactionId& plan, const flex::Signal& signal);
  void look();

  Coordinator& coordinator_;
  const Recipients recipients_;
  std::atomic<base::Moment> next_sweep_{};

  std::mutex mutex_;
  std::optional<Background::Timer> timer_;
  std::string last_failure_;  // for look() alone, of which there is one at a time
  bool is_watching_ = false;
  bool stopped_ = false;
};

}  // namespace flextx::tm
