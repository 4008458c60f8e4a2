#include "tm/engine/recovery_thread.hpp"

#include <algorithm>
#include <random>

#include "tm/engine/patrol.hpp"
#include "tm/plans/summaries.hpp"
#include "tm/recovery/recovery.hpp"

namespace flextx::tm {
namespace {

using namespace std::chrono_literals;
using Kind = RecoveryReport::Kind;

constexpr base::Duration shortest_interval = 50ms;
constexpr base::Duration longest_interval_with_work = 1s;
constexpr base::Duration longest_interval = 10s;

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
  for (const auto& plan : features_.plans.adopt(report)) plan->wait_while_busy(deadline, shortest_interval);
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
    next_pass_ = may_skip_until_ = {};
  }
  if (base::has_passed(next_pass_) && can_skip_pass()) schedule_pass();
  if (base::has_passed(next_pass_)) {
    RecoveryReport report = recovery_pass(coordinator_, features_);
    features_.plans.adopt(report);
    take_in(report);
  }
  features_.plans.obey_commands();
  if (!spares_table_log_) expire_summaries_if_due();
  schedule_tick(
      std::min(next_pass_, base::deadline_in(sees_log_ ? time_between_looks_ : longest_interval_with_work)));
}

// Otherwise they would go only when another plan ends.
void RecoveryThread::expire_summaries_if_due() try {
  if (!base::has_passed(next_expiry_)) return;
  next_expiry_ = base::deadline_in(10min);
  if (expire_summaries(coordinator_.log.plans(), coordinator_.clock.moment())) next_expiry_ = {};
} catch (const std::runtime_error&) {  // Ignored: a pass reports a log that fails.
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
  std::set<std::string> orphans;
  const bool saw_log = sees_log_;
  try {
    // A heartbeat that sees the log wakes this thread for the work of others.
    if (!seen_alive()) {
      for (const Uuid& incarnation : coordinator_.log.dead_incarnations()) work.insert({incarnation});
      for (std::string& journal : coordinator_.log.plans().orphans()) orphans.insert(std::move(journal));
    }
    sees_log_ = true;
  } catch (const std::runtime_error&) {
    // A pass reports it.
    if (std::exchange(sees_log_, false)) return true;
  }
  const bool any_new = sees_log_ != saw_log || !std::ranges::includes(known_work_, work, std::less<>()) ||
                       !std::ranges::includes(known_orphans_, orphans);
  known_orphans_ = std::move(orphans);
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

  // Each problem is told once for as long as it lasts.
  std::set<std::string> current;
  for (const RecoveryReport::Item& item : report.left) {
    const std::string key =
        to_string(item.kind) + item.transaction + (item.resource.empty() ? item.message : item.resource);
    if (!current.insert(key).second || announced_.contains(key)) continue;
    coordinator_.report({item.kind == Kind::unconfirmed ? base::Severity::info : base::Severity::warning,
                         to_string(item.kind), item.message, item.transaction, item.resource});
  }
  announced_ = std::move(current);
}

}  // namespace flextx::tm
