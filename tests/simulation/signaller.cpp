#include "tests/simulation/signaller.hpp"

namespace flextx::test {
namespace {

constexpr const char* one_signal = "at most one signal counts";
constexpr const char* signal_honesty = "a signal's sender is told the truth";

Value result_of_sending(std::size_t number) { return -1 - static_cast<std::int64_t>(number); }

std::optional<std::size_t> sending_in(const Value& result) {
  if (result.is_null() || result.integer() >= 0) return std::nullopt;
  return static_cast<std::size_t>(-1 - result.integer());
}

}  // namespace

std::vector<Signaller::Target> Signaller::expect(const tm::TransactionId& plan,
                                                 const tm::flex::Program& program) {
  std::vector<Target> added;
  added.reserve(program.signals.size());
  for (const auto& [name, step] : program.signals) added.push_back(targets_.emplace_back(Target{plan, name}));
  return added;
}

void Signaller::send(Node& node, const Target& target) {
  const auto in_doubt = std::ranges::find_if(sendings_, [&](const Sending& sending) {
    return sending.target == target && sending.answer == Answer::unknown;
  });
  const auto earlier = static_cast<std::size_t>(in_doubt - sendings_.begin());
  if (in_doubt != sendings_.end() && !env_.one_in(3) && send_again(node, earlier)) return;

  const std::size_t number = sendings_.size();
  sendings_.push_back({target, env_.one_in(4) ? Kind::rejected : Kind::given});
  sendings_[number].answer = post(node, number);
  if (sendings_[number].answer == Answer::unknown && env_.one_in(2) && env_.step()) send_again(node, number);
}

// A refusal tells nothing now, since the plan may have taken the signal and finished.
bool Signaller::send_again(Node& node, std::size_t number) {
  if (post(node, number) != Answer::counts) return false;
  env_.count(Event::signal_repeated);
  sendings_[number].answer = Answer::counts;
  return true;
}

Signaller::Answer Signaller::post(Node& node, std::size_t number) {
  const Sending& sending = sendings_[number];
  const auto& [plan, name] = sending.target;
  env_.trace("sends signal", number, sending.kind == Kind::given ? "to" : "to reject", tm::to_text(plan),
             name);
  Answer answer = Answer::counts;
  std::string reason;
  try {
    node.features().plans.signal(plan, {name, sending.kind, {{"result", result_of_sending(number)}}});
  } catch (const std::runtime_error& error) {
    answer = dynamic_cast<const tm::SignalRefused*>(&error) != nullptr ? Answer::refused : Answer::unknown;
    reason = error.what();
  }
  if (env_.process().dead || answer == Answer::unknown) {
    env_.count(env_.process().dead ? Event::crash_in_signal : Event::signal_in_doubt, number, reason);
    return Answer::unknown;
  }
  env_.count(answer == Answer::counts ? Event::signal_counts : Event::signal_refused, number, reason);
  return answer;
}

void Signaller::end_waits(Node& node) {
  if (targets_.empty()) return;
  const tm::StoredPlans unfinished = node.coordinator().log.plans().read_all();
  for (const Target& target : std::vector(targets_)) {
    if (unfinished.contains(target.plan)) send(node, target);
  }
}

void Signaller::heard(const PlanReport& report) {
  for (const Target& target : targets_) {
    if (tm::to_text(target.plan) != report.id) continue;
    const StepReport& step = report.step(target.name);
    const auto result = step.results.find("result");
    const auto sending = result == step.results.end() ? std::nullopt : sending_in(result->second);
    // Only its error tells what has ended the wait of a step that has failed.
    if (step.state == StepState::succeeded) {
      receipts_.push_back({target, Kind::given, sending});
    } else if (step.error.starts_with("the signal")) {
      receipts_.push_back(
          {target, step.error.ends_with("rejected") ? Kind::rejected : Kind::timed_out, sending});
    }
  }
}

void Signaller::used(const Value& result) {
  if (const auto sending = sending_in(result)) {
    env_.count(Event::signal_used);
    receipts_.push_back({sendings_.at(*sending).target, Kind::given, sending});
  }
}

void Signaller::check_outcomes() {
  for (const Target& target : targets_) {
    const auto counts = [&](const Sending& one) {
      return one.target == target && one.answer == Answer::counts;
    };
    if (std::ranges::count_if(sendings_, counts) > 1)
      invariants_.violate(one_signal, tm::to_text(target.plan), ' ', target.name);
  }
  for (const Receipt& receipt : receipts_) check(receipt);
}

void Signaller::check(const Receipt& receipt) {
  const auto& [plan, name] = receipt.target;
  bool has_sender = receipt.kind == Kind::timed_out;
  for (std::size_t number = 0; number < sendings_.size(); ++number) {
    const Sending& sending = sendings_[number];
    if (sending.target != receipt.target) continue;
    const bool fits = sending.kind == receipt.kind && receipt.sending.value_or(number) == number;
    if (sending.answer == Answer::counts && !fits)
      invariants_.violate(signal_honesty, tm::to_text(plan), ' ', name, " did not get signal ", number);
    has_sender |= fits && sending.answer != Answer::refused;
    if (receipt.kind == Kind::timed_out) env_.count(Event::signal_beaten_by_timeout);
  }
  if (!has_sender) invariants_.violate(signal_honesty, tm::to_text(plan), ' ', name, " got a refused signal");
  for (const Receipt& other : receipts_) {
    const bool differs =
        other.kind != receipt.kind || (other.sending && receipt.sending && other.sending != receipt.sending);
    if (other.target == receipt.target && differs)
      invariants_.violate(one_signal, tm::to_text(plan), ' ', name, " got two");
  }
}

}  // namespace flextx::test
