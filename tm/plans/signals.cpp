#include "tm/plans/signals.hpp"

#include "base/bytes.hpp"
#include "base/text.hpp"
#include "sql/lists.hpp"
#include "tm/flex/signals.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/execution.hpp"

namespace flextx::tm {
namespace {

using namespace std::chrono_literals;
using flex::Signal;

constexpr base::Duration time_for_a_receipt = 1s;
constexpr base::Duration pause_for_a_receipt = 10ms;
constexpr base::Duration time_for_a_refused_note_to_go = 10s;
constexpr base::Duration pause_for_a_refused_note = 100ms;
// A sender removes its own note if that is refused. This is for the notes of senders that have died.
constexpr base::Duration life_of_a_refused_note = 10min;

std::string note_name(const TransactionId& plan, const std::string& signal) {
  return to_text(plan) + "." + signal;
}

struct Verdict {
  base::Refusal refusal;
  bool has_it = false;
  bool may_be_late = false;  // if the plan's process has begun a wait that the log has yet to hear of
  bool is_missing = false;   // the plan, from the log
};

// Had each step that is not known to have begun done so at once.
bool may_be_late(const flex::Definition& definition, flex::PlanState state, flex::Node step,
                 const Signal& signal) {
  for (flex::Progress& progress : state.steps) {
    if (progress.standing.state != StepState::not_started) continue;
    progress.standing.state = StepState::executing;
    progress.since = state.submitted;
  }
  const std::optional<base::Moment> deadline = flex::deadline_of(definition, state, step);
  return deadline && signal.sent >= *deadline;
}

bool is_unowned(PlanStore& store, const TransactionId& plan) {
  return std::ranges::any_of(store.orphans(), [&](const std::string& journal) {
    return journal.starts_with(to_text(plan.incarnation));
  });
}

// The plan's process may be further than its records, but never behind them.
Verdict judge_by_log(PlanStore& store, const TransactionId& id, const Signal& signal) {
  const std::optional<Slots> slots = store.read(id);
  if (!slots)
    return {.refusal = "plan " + to_text(id) + " has finished, or was never submitted", .is_missing = true};
  auto [definition, state, key] = codec::read_plan(*slots);
  const flex::Program program(std::move(definition));
  if (base::Refusal refusal = flex::judge(program, state, signal)) return {std::move(refusal)};
  const flex::Node step = program.signals.at(signal.name);
  if (state.steps[step].signal) return {.has_it = true};
  return {.may_be_late = may_be_late(program.definition, std::move(state), step, signal)};
}

// Its sender takes it back, and would read its loss as a receipt. So others must leave it until it is old.
bool is_refused_note(Coordinator& coordinator, const TransactionId& plan, const Signal& pending) {
  if (!judge_by_log(coordinator.log.plans(), plan, pending).refusal) return false;
  if (pending.sent + life_of_a_refused_note <= coordinator.clock.moment())
    erase_signal(coordinator.log, plan, pending);
  return true;
}

void check_signal(const Signal& signal) {
  if (!base::is_name(signal.name))
    throw SignalRefused("a signal's name is 1 to 64 ASCII letters, digits, _ and -");
  if (sql::has_lists(signal.values)) throw SignalRefused("a list cannot be a value of a signal");
  const std::string bytes = codec::encode(signal);
  if (bytes.size() > Signals::largest) throw SignalRefused("the signal's values exceed 64 KiB; send less");
  // Nobody could recognise its note, or a repeat of it.
  if (codec::decode_signal(bytes) != signal) throw SignalRefused("NaN cannot be a value of a signal");
}

// Empty if it is damaged, or from a newer flextx. That must not hold up the signals of other plans.
std::optional<Signal> decode_if_whole_signal(std::string_view bytes) try {
  return codec::decode_signal(bytes);
} catch (const base::Malformed&) {
  return std::nullopt;
}

}  // namespace

bool post_signal(NoteStore& log, const TransactionId& plan, const Signal& signal) {
  return log.add_note(signal_note, note_name(plan, signal.name), codec::encode(signal));
}

std::optional<Signal> find_signal(NoteStore& log, const TransactionId& plan, const std::string& name) {
  const auto notes = log.notes(signal_note, note_name(plan, name));
  const auto found = notes.find(note_name(plan, name));
  return found == notes.end() ? std::nullopt : std::optional(codec::decode_signal(found->second));
}

void erase_signal(NoteStore& log, const TransactionId& plan, const Signal& signal) {
  if (find_signal(log, plan, signal.name) == signal)
    log.erase_note(signal_note, note_name(plan, signal.name));
}

// ----- Sending
//
// The note comes before the verdict. Otherwise the step could time out, or get another signal, in between.

void Signals::send(const TransactionId& plan, Signal signal) {
  check_signal(signal);
  base::Clock& clock = coordinator_.clock;
  const base::Instant deadline = clock.now() + time_for_a_refused_note_to_go;
  for (; clock.now() < deadline; clock.sleep(pause_for_a_refused_note)) {
    signal.sent = clock.moment();
    if (const std::shared_ptr<Execution> here = recipients_.find(plan)) {
      const auto refusal = [&] { return here->judge(signal).value_or(std::nullopt); };
      // An earlier note of the same signal may have been in time, and the plan may take that at any moment.
      const bool is_refused = refusal() && find_signal(coordinator_.log, plan, signal.name) != signal;
      if (const base::Refusal why = is_refused ? refusal() : std::nullopt) throw SignalRefused(*why);
    }
    if (post_signal(coordinator_.log, plan, signal)) return confirm_first(plan, signal);
    if (confirm_repeat(plan, signal)) return;
  }
  throw std::runtime_error(
      "another signal '" + signal.name +
      "', which may not count, is in the way for up to ten minutes; send this one again");
}

bool Signals::is_pending(const TransactionId& plan, const Signal& signal) {
  const std::optional<Signal> pending = find_signal(coordinator_.log, plan, signal.name);
  if (pending == signal && pending->sent == signal.sent) return true;
  if (coordinator_.clock.moment() - signal.sent > life_of_a_refused_note / 2)
    throw std::runtime_error("the signal has taken so long that its fate is unknown; send it again");
  return false;
}

// A plan's process erases a note only if the signal counts. To wait for that is cheaper than to read a log
// that may hold very many plans.
bool Signals::await_receipt(const TransactionId& plan, const Signal& signal) {
  base::Clock& clock = coordinator_.clock;
  for (const base::Instant deadline = clock.now() + time_for_a_receipt; clock.now() < deadline;) {
    clock.sleep(pause_for_a_receipt);
    if (!is_pending(plan, signal)) return true;
  }
  return false;
}

// What a plan that runs here refuses may have yet to be logged, and in a table log another process may have
// taken the plan over. So only the log can refuse a note.
void Signals::confirm_first(const TransactionId& plan, const Signal& signal) {
  const std::shared_ptr<Execution> here = recipients_.find(plan);
  const std::optional<base::Refusal> refusal = here ? here->receive(signal) : std::nullopt;
  if (refusal && !*refusal && !coordinator_.log.can_be_cut_off()) return;
  const bool has_owner = !is_unowned(coordinator_.log.plans(), plan);
  if (has_owner && await_receipt(plan, signal)) return;
  const Verdict verdict = judge_by_log(coordinator_.log.plans(), plan, signal);
  if (has_owner && verdict.may_be_late) {
    throw std::runtime_error(
        "the plan's process does not answer, so it is unknown whether the signal is in time; send it again");
  }
  // The plan may have taken the signal, and finished, before it was read.
  if (!verdict.refusal || !is_pending(plan, signal)) return;
  erase_signal(coordinator_.log, plan, signal);
  // Any other refusal is final, but a plan that was missing may have been logged since, and have seen the
  // note.
  if (verdict.is_missing && coordinator_.log.plans().read(plan))
    throw std::runtime_error(
        "the plan was only just being submitted, so the signal may not count; send it again");
  throw SignalRefused(*verdict.refusal);
}

// False if the note that was in the way has gone without counting, or may yet.
bool Signals::confirm_repeat(const TransactionId& plan, const Signal& signal) {
  const std::optional<Signal> pending = find_signal(coordinator_.log, plan, signal.name);
  const bool has_owner = !is_unowned(coordinator_.log.plans(), plan);
  const Verdict verdict = judge_by_log(coordinator_.log.plans(), plan, pending == signal ? *pending : signal);
  if (verdict.refusal) throw SignalRefused(*verdict.refusal);
  if (!verdict.has_it && !pending) return false;
  if (!verdict.has_it && pending != signal) {
    if (is_refused_note(coordinator_, plan, *pending)) return false;
    throw SignalRefused(pending->kind == Signal::Kind::timed_out
                            ? "it is too late: the wait for the signal '" + signal.name + "' has timed out"
                            : "it is too late: another signal '" + signal.name +
                                  "' has come first, and it counts once");
  }
  if (has_owner && verdict.may_be_late) return false;
  coordinator_.log.sync();  // since what was read may have yet to reach the disk
  return true;
}

// ----- Receiving

void Signals::deliver() {
  const base::Moment now = coordinator_.clock.moment();
  std::vector<std::pair<TransactionId, Signal>> strays;
  for (const auto& [name, bytes] : coordinator_.log.notes(signal_note, "")) {
    const std::optional<TransactionId> plan = parse_transaction_id(name.substr(0, name.rfind('.')));
    const std::optional<Signal> whole = decode_if_whole_signal(bytes);
    if (!plan || !whole) continue;
    const Signal& signal = *whole;
    const std::shared_ptr<Execution> here = recipients_.find(*plan);
    const std::optional<base::Refusal> refusal = here ? here->receive(signal) : std::nullopt;
    if (signal.sent + life_of_a_refused_note > now) continue;
    if (!refusal) strays.emplace_back(*plan, signal);
    if (refusal && *refusal) erase_signal(coordinator_.log, *plan, signal);
  }
  if (strays.empty() || now < next_sweep_.load()) return;
  next_sweep_ = now + life_of_a_refused_note;
  const StoredPlans unfinished = coordinator_.log.plans().read_all();
  for (const auto& [plan, signal] : strays) {
    if (!unfinished.contains(plan)) erase_signal(coordinator_.log, plan, signal);
  }
}

void Signals::watch() {
  const std::lock_guard lock(mutex_);
  if (stopped_ || std::exchange(is_watching_, true)) return;
  Background& background = coordinator_.background;
  timer_ = background.set_timer(coordinator_.clock.now() + time_between_looks, [this, &background] {
    background.run_step([this] { look(); }, Background::Urgency::ordinary);
  });
}

void Signals::look() {
  try {
    deliver();
    last_failure_.clear();
  } catch (const std::runtime_error& error) {
    // Recovery does not read these notes, and so would not notice one that is damaged.
    if (std::exchange(last_failure_, error.what()) != error.what())
      coordinator_.report({base::Severity::warning, "log_failure", "signals are held up: " + last_failure_});
  }
  std::unique_lock lock(mutex_);
  is_watching_ = false;
  lock.unlock();
  if (recipients_.exist()) watch();
}

void Signals::stop() {
  std::unique_lock lock(mutex_);
  stopped_ = true;
  const auto timer = timer_;
  lock.unlock();
  if (timer) coordinator_.background.cancel_timer(*timer);
}

}  // namespace flextx::tm
