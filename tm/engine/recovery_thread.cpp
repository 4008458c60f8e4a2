#include "tm/engine/recovery_thread.hpp"

#include <algorithm>
#include <random>

#include "tm/engine/patrol.hpp"
#include "tm/recovery/recovery.hpp"

namespace flextx::tm {
namespace {

using namespace std::chrono_literals;
using Kind = RecoveryReport::Kind;

constexpr base::Duration shortest_interval = 50ms;
constexpr base::Duration longest_interval_with_work = 1s;
constexpr base::Duration longest_interval = 10s;
constexpr std::ptrdiff_t most_waiting_plans_named = 100;

// For what no scan shows, such as a marker that is left over. At random, so that processes which have started
// together do not all ask at once.
base::Duration time_until_sure_pass() { return 1min + std::chrono::seconds(std::random_device()() % 120); }

// Whether it stays as it is until an operator, or a process with other code, sees to it.
bool is_for_others(const RecoveryReport::Item& item) {
  return item.kind == Kind::heuristic || item.kind == Kind::waiting_plan;
}

}  // namespace

void RecoveryThread::start() {
  interval_ = has_new_work() ? shortest_interval : longest_interval;
  RecoveryReport report = recover(coordinator_, features_);
  refuse_other_logs(coordinator_, features_, report);
  // A program that is soon over would otherwise take plans up only to put them down.
  const base::Instant deadline = base::deadline_in(coordinator_.delivery_wait);
  for (const auto& plan : adopt_plans(report)) plan->wait_while_busy(deadline, shortest_interval);
  take_in(report);
  has_started_ = true;
  thread_.post([this] { tick(); });
}

void RecoveryThread::wake() {
  if (!woken_.exchange(true) && has_started_) thread_.post([this] { tick(); });
}

void RecoveryThread::tick() {
  // First, so that no failure below ends the ticks.
  schedule_tick(base::deadline_in(time_between_looks_));
  // That flushes the log too, which is how other processes see that a subordinate has finished.
  coordinator_.replayer.erase_spent();
  features_.subordinates.tend();
  for (Resource& resource : coordinator_.resources.all())
    resource.pool(Resource::Pool::application).close_expired();
  const bool woken = woken_.exchange(false);
  const bool gave_up = features_.plans.give_up_lost();
  if (has_new_work() || woken || gave_up) {
    interval_ = shortest_interval;
    next_pass_ = may_skip_until_ = next_adoption_ = {};
  }
  if (base::has_passed(next_pass_) && can_skip_pass()) schedule_pass();
  if (base::has_passed(next_pass_)) {
    RecoveryReport report = recovery_pass(coordinator_, features_);
    adopt_plans(report);
    take_in(report);
  }
  features_.plans.obey_commands();
  schedule_tick(
      std::min(next_pass_, base::deadline_in(sees_log_ ? time_between_looks_ : longest_interval_with_work)));
}

// The plans that cannot go on here are read again at each try. So unless there is new work, the more of them
// there are, the longer the next try waits.
std::vector<std::shared_ptr<Execution>> RecoveryThread::adopt_plans(RecoveryReport& report) {
  constexpr std::size_t plans_that_are_many = 1000;
  std::vector<std::shared_ptr<Execution>> adopted;
  if (base::has_passed(next_adoption_)) {
    RecoveryReport own;
    adopted = features_.plans.adopt(own);
    report.made_progress |= own.made_progress;
    const std::size_t seconds = own.has(Kind::log_failure) ? 0 : own.left.size() / plans_that_are_many;
    next_adoption_ = base::deadline_in(std::min<base::Duration>(std::chrono::seconds(seconds), 1min));
    left_by_adoption_ = std::move(own.left);
  }
  report.left.insert(report.left.end(), left_by_adoption_.begin(), left_by_adoption_.end());
  return adopted;
}

// With thousands of journals a look is not cheap, and then it takes a hundredth of the time, or comes once a
// second.
std::set<std::string> RecoveryThread::orphans() {
  const base::Instant start = std::chrono::steady_clock::now();
  if (start < next_look_for_orphans_) return known_orphans_;
  const std::vector<std::string> names = coordinator_.log.plans().orphans();
  next_look_for_orphans_ =
      start + std::min<base::Instant::duration>(100 * (std::chrono::steady_clock::now() - start), 1s);
  return {names.begin(), names.end()};
}

void RecoveryThread::schedule_tick(base::Instant when) {
  if (next_tick_) thread_.cancel(*next_tick_);
  next_tick_ = thread_.post(
      [this] {
        next_tick_.reset();
        tick();
      },
      when);
}

std::optional<std::set<Uuid>> RecoveryThread::seen_alive() {
  return spares_table_log_ ? coordinator_.log.seen_alive() : std::nullopt;
}

bool RecoveryThread::has_new_work() {
  std::set<TransactionId> work;
  for (const auto& [id, record] : coordinator_.transactions.unpinned(coordinator_.clock.now()))
    work.insert(id);
  std::set<std::string> journals;
  const bool saw_log = sees_log_;
  try {
    // A heartbeat that sees the log wakes this thread for the work of others.
    if (!seen_alive()) {
      for (const Uuid& incarnation : coordinator_.log.dead_incarnations()) work.insert({incarnation});
      journals = orphans();
    }
    sees_log_ = true;
  } catch (const std::runtime_error&) {
    // A pass reports it.
    if (std::exchange(sees_log_, false)) return true;
  }
  const bool any_new = sees_log_ != saw_log || !std::ranges::includes(known_work_, work, std::less<>()) ||
                       !std::ranges::includes(known_orphans_, journals);
  known_orphans_ = std::move(journals);
  known_work_ = std::move(work);
  return any_new;
}

bool RecoveryThread::can_skip_pass() {
  const std::optional<std::set<Uuid>> alive = seen_alive();
  return alive && !base::has_passed(may_skip_until_) && !patrol_finds_work(coordinator_, *alive);
}

void RecoveryThread::schedule_pass() {
  interval_ = std::min(interval_, longest_interval);
  next_pass_ = base::deadline_in(interval_);
  if (interval_ == longest_interval) {
    for (Resource& resource : coordinator_.resources.all())
      resource.pool(Resource::Pool::coordinator).close_idle();
  }
  interval_ *= 2;
}

void RecoveryThread::take_in(const RecoveryReport& report) {
  const bool has_work = report.has(Kind::undelivered) || report.has(Kind::unreachable) ||
                        report.has(Kind::promised) ||
                        (report.has(Kind::log_failure) && coordinator_.log.can_be_cut_off());
  if (report.made_progress) interval_ = shortest_interval;
  if (has_work) interval_ = std::min(interval_, longest_interval_with_work);
  const bool is_settled = interval_ >= longest_interval && std::ranges::all_of(report.left, is_for_others);
  may_skip_until_ = is_settled ? base::deadline_in(time_until_sure_pass()) : base::Instant();
  schedule_pass();
  announce(report);
}

// Each problem is told once for as long as it lasts.
void RecoveryThread::announce(const RecoveryReport& report) {
  const RecoveryReport::Item unnamed{Kind::waiting_plan, "", "",
                                     "further plans cannot go on here; flextx list shows them"};
  std::set<std::string> current;
  std::ptrdiff_t waiting = 0;
  for (const RecoveryReport::Item& left : report.left) {
    const bool is_one_too_many =
        left.kind == Kind::waiting_plan && !left.transaction.empty() && ++waiting > most_waiting_plans_named;
    const RecoveryReport::Item& item = is_one_too_many ? unnamed : left;
    const std::string key =
        to_string(item.kind) + item.transaction + (item.resource.empty() ? item.message : item.resource);
    if (!current.insert(key).second || announced_.contains(key)) continue;
    coordinator_.report({item.kind == Kind::unconfirmed ? base::Severity::info : base::Severity::warning,
                         to_string(item.kind), item.message, item.transaction, item.resource});
  }
  announced_ = std::move(current);
}

}  // namespace flextx::tm
