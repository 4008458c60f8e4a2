#include "tm/runtime/helpers.hpp"

#include <algorithm>

#include "base/bytes.hpp"
#include "base/scope.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::tm {
namespace {

constexpr base::Duration time_between_sweeps(25);

}  // namespace

// Whoever finds the helper due makes the next, and the others go on with the old one meanwhile. That of an
// earlier incarnation will not do, since recovery may end it at any time.
Helpers::Lease Helpers::lease(const std::string& resource, const TransactionId& voter) {
  const auto serves = [&](const Entry& entry) {
    return !entry.is_retired && entry.helper->resource == resource &&
           entry.helper->id.incarnation == voter.incarnation;
  };
  std::unique_lock lock(mutex_);
  for (const base::Instant start = coordinator_.clock.now();; coordinator_.clock.wait(made_, lock)) {
    const auto current = std::ranges::find_if(entries_, serves);
    const bool is_being_made = making_.contains(resource);
    if (current != entries_.end()) {
      const bool is_due = ++current->votes > most_votes || start > current->since + longest_service;
      if (!is_due || is_being_made) return current->helper;
    }
    if (!is_being_made) break;
    if (coordinator_.clock.now() > start + coordinator_.lock_wait)
      throw xa::Failure(xa::Code::rb_timeout, "the server has not prepared a helper in time");
  }

  making_.insert(resource);
  const base::Defer tell_waiters([&] {
    making_.erase(resource);
    made_.notify_all();
  });
  Lease made = base::unlocked(lock, [&] { return make(resource); });
  for (Entry& entry : entries_) entry.is_retired |= entry.helper->resource == resource;
  entries_.push_back({made, coordinator_.clock.now()});
  schedule_sweep();
  return made;
}

Helpers::Lease Helpers::make(const std::string& resource) {
  const std::shared_ptr<RmConnection> connection = coordinator_.connection_to(resource);
  Transaction branch(coordinator_, {}, {.isolation_of = {{resource, Isolation::serializable}}});
  const Uuid digest = name_uuid(to_text(branch.id()));
  const auto number = static_cast<std::int64_t>(base::Decoder(to_bytes(digest)).u64() >> 1U);
  auto helper = std::make_shared<const Helper>(Helper{resource, branch.id(), number});
  branch.enlist({&connection, 1});
  connection->capabilities().commit_order->become_helper(number);
  std::optional<std::string> prepare_token;
  const Transaction::Result result = branch.prepare(prepare_token);
  if (prepare_token) return helper;
  throw xa::Failure(branch.has_met_conflict() ? xa::Code::rb_transient : xa::Code::rb_other, result.reason,
                    result.cause);
}

void Helpers::keep_until_settled(Lease lease, const TransactionId& transaction) {
  const std::lock_guard lock(mutex_);
  unsettled_.emplace_back(std::move(lease), transaction);
}

void Helpers::end(const Helper& helper) {
  BranchSet branch(coordinator_);
  branch.add(helper.id, {helper.resource, coordinator_.connection_to(helper.resource)},
             {Branch::State::maybe_prepared});
  branch.deliver(Decision::abort, base::Duration::zero());
  coordinator_.let_go(helper.id);
  if (branch.report().front().branch.state != Branch::State::finished)
    coordinator_.background.wake_recovery();
}

void Helpers::schedule_sweep() {
  if (timer_ || has_stopped_ || entries_.empty()) return;
  timer_ = coordinator_.background.set_timer(coordinator_.clock.now() + time_between_sweeps, [this] {
    coordinator_.background.run_step([this] { sweep(); }, Background::Urgency::holds_locks);
  });
}

void Helpers::sweep() {
  std::unique_lock lock(mutex_);
  const base::Defer again([this] {
    timer_.reset();
    schedule_sweep();
  });
  // A transaction that is decided, or over, relies on its helper no longer.
  std::erase_if(unsettled_, [this](const auto& kept) {
    const auto status = coordinator_.transactions.look_up(kept.second);
    return !status || !status->record.participants.empty();
  });
  const base::Instant now = coordinator_.clock.now();
  std::vector<Lease> spent;
  for (Entry& entry : entries_) entry.is_retired |= now > entry.since + longest_service + time_between_sweeps;
  std::erase_if(entries_, [&](const Entry& entry) {
    const bool is_spent = entry.is_retired && entry.helper.use_count() == 1;
    if (is_spent) spent.push_back(entry.helper);
    return is_spent;
  });
  base::unlocked(lock, [&] {
    for (const Lease& helper : spent) end(*helper);
  });
}

// One that an unsettled transaction relies on is left to recovery.
void Helpers::stop() {
  std::unique_lock lock(mutex_);
  has_stopped_ = true;
  const std::optional<base::Timers::Timer> timer = timer_;
  const std::list<Entry> left = std::exchange(entries_, {});
  lock.unlock();
  if (timer) coordinator_.background.cancel_timer(*timer);
  for (const Entry& entry : left) {
    if (entry.helper.use_count() == 1) end(*entry.helper);
  }
}

}  // namespace flextx::tm
