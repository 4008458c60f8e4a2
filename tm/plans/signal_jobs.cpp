// How a running plan takes a signal from the log, or ends the wait for one.
#include "tm/flex/signals.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/execution.hpp"
#include "tm/plans/signals.hpp"

namespace flextx::tm {

std::optional<base::Refusal> Execution::judge(const flex::Signal& signal) const {
  const Lock lock(mutex_);
  if (halted_ || ended_) return std::nullopt;
  return flex::judge(program(), scheduler_.state(), signal);
}

std::optional<base::Refusal> Execution::receive(const flex::Signal& signal) {
  const Lock lock(mutex_);
  if (halted_ || ended_) return std::nullopt;
  // Until the log has the plan, the sender may be about to take its note back.
  if (!is_recovered_ && !(has_started_ && cursor_.has_submission())) return std::nullopt;
  base::Refusal refusal = take(signal);
  if (!refusal && has_started_) {
    advance();
    call_helpers();
  }
  return refusal;
}

// A crash before the plan's record of the signal is durable leaves its note, which the next process takes.
base::Refusal Execution::take(const flex::Signal& signal) {
  if (ended_) return "the plan is no longer running here";
  if (base::Refusal refusal = flex::judge(program(), scheduler_.state(), signal)) return refusal;
  if (!erasing_.insert(signal.name).second) return {};
  scheduler_.on_signal(signal);
  const Node step = program().signals.at(signal.name);
  codec::put_progress(unwritten_, step, scheduler_.state().steps[step], program().written(step));
  record({});
  cursor_.defer(erase_note_of(signal));
  return {};
}

// A timeout goes through the log like any signal, so that the two cannot both count.
Job Execution::expire(Node step) {
  return [this, step,
          own = flex::Signal{program().written(step).signal,
                             flex::Signal::Kind::timed_out,
                             {},
                             coordinator_.clock.moment()}]() -> Completion {
    try {
      const bool is_first = post_signal(coordinator_.log, id_, own);
      const std::optional<flex::Signal> earlier =
          is_first ? std::nullopt : find_signal(coordinator_.log, id_, own.name);
      if (!is_first && !earlier) return [this, step] { scheduler_.on_expired(step); };
      return [this, step, own, earlier] {
        log_trouble_.clear();
        if ((!earlier || take(*earlier)) && take(own)) cursor_.defer(erase_note_of(own));
        scheduler_.on_expired(step);
      };
    } catch (const std::runtime_error& error) {
      return [this, step, reason = std::string(error.what())] { on_log_trouble(reason, expire(step)); };
    }
  };
}

// Once the plan's own records have it. That tells its sender that it counts.
Job Execution::erase_note_of(const flex::Signal& signal) {
  return [this, signal]() -> Completion {
    try {
      erase_signal(coordinator_.log, id_, signal);
    } catch (const std::runtime_error& error) {
      return [this, signal, reason = std::string(error.what())] {
        on_log_trouble(reason, erase_note_of(signal));
      };
    }
    return [this, signal] {
      log_trouble_.clear();
      erasing_.erase(signal.name);
    };
  };
}

}  // namespace flextx::tm
