#pragma once

#include <atomic>
#include <functional>
#include <set>
#include <string_view>

#include "base/clock.hpp"
#include "base/diagnostic.hpp"
#include "base/threads.hpp"
#include "tm/deadlock/watch.hpp"
#include "tm/log/decision_log.hpp"
#include "tm/logical/replay.hpp"
#include "tm/resources/resources.hpp"
#include "tm/runtime/custom_participant.hpp"
#include "tm/runtime/helpers.hpp"
#include "tm/runtime/keys.hpp"
#include "tm/runtime/metrics.hpp"
#include "tm/runtime/resource_catalog.hpp"
#include "tm/runtime/transaction_table.hpp"

namespace flextx::tm {

// The work that a transaction leaves to other threads.
class Background : public base::Timers {
 public:
  using Urgency = base::ThreadPool::Urgency;

  // For a task that may wait on a server.
  virtual void run_later(Task task) = 0;
  // For phase two. False if too many are waiting, as each holds locks and prepared-transaction slots.
  virtual bool deliver_later(Task task) = 0;
  virtual void wake_recovery() = 0;
  // Has the coordinator's deadlock watch look, for as long as it wants to.
  virtual void watch_for_deadlocks() = 0;
  // For the jobs of plans, many of which run at once.
  virtual void run_step(Task task, Urgency urgency) = 0;
  // For a job that waits for the service behind that endpoint.
  virtual void run_request(const std::string& /*endpoint*/, Task task) {
    run_step(std::move(task), Urgency::ordinary);
  }
  // On return none of those is running, and none ever will.
  virtual void finish_steps() = 0;
  // For batches whose callers do not run them.
  virtual void run_batch(Task task) = 0;
};

// What the transactions, the plans and the recovery of one incarnation share. It has no thread and does no
// I/O of its own, so the same code runs over real and simulated surroundings.
struct Coordinator {
  struct Options {
    std::string name;
    std::vector<ResourceSettings> resources;
    std::set<std::string> peers;
    xa::Limits limits;
    base::Duration default_timeout;
    base::Duration delivery_wait;
    std::function<ParticipantFactories()> factories;
    base::Duration key_retention = std::chrono::hours(24);
    ResourceCatalog::Reader read_resource;
    bool is_serializable = false;
  };

  Coordinator(const Options& options, DecisionLog& decision_log, base::Clock& time, Background& threads,
              base::Diagnostics diagnostics);

  TransactionId new_id(bool for_serializable = false);
  std::string exposition();
  // Null if there is none of that name.
  Resource* find(std::string_view resource) { return resources.find(resource); }
  // For new work: one that has not been removed, and that another process may just have added. Throws
  // std::runtime_error if that one's definition cannot be used.
  Resource* find_for_work(std::string_view resource);
  // For flextx's own use, to a resource that is configured. A branch's name will do for its resource's.
  std::shared_ptr<RmConnection> connection_to(const std::string& resource) {
    return find(resource_of(resource))->borrow(Resource::Pool::coordinator);
  }
  xa::Xid xid(const TransactionId& transaction, const std::string& resource) const;
  // A branch of a commit decision is known to be finished. Other processes' decisions are ignored.
  void finish(const TransactionId& transaction, const std::string& resource);
  // A branch that Transaction::prepare() left, in this incarnation or another, is finished.
  void let_go(const TransactionId& transaction);

  // A key in flextx_steps starts with the manager and the log that answer for it.
  std::string marker_key(std::string_view rest) const { return std::string(marker_prefix).append(rest); }

  const std::string name;
  const Uuid manager;
  const base::Duration delivery_wait;
  const base::Duration lock_wait;
  const base::Duration default_timeout;
  const bool is_serializable;         // unless a transaction names another level
  const std::set<std::string> peers;  // the names of the other services
  const std::function<ParticipantFactories()> factories;
  DecisionLog& log;
  base::Clock& clock;
  Background& background;
  const base::Diagnostics report;
  const std::string marker_prefix;

  Metrics metrics;
  TransactionTable transactions;
  Replayer replayer;
  // After all that finish() uses, since a connection that closes reads the reply to its last commit. Before
  // all that borrow connections.
  Resources resources;
  ResourceCatalog catalog;
  Keys keys;
  deadlock::Watch deadlocks;
  Helpers helpers{*this};

 private:
  std::atomic<std::uint64_t> last_sequence_ = 0;
};

}  // namespace flextx::tm
