#include "base/scope.hpp"
#include "base/threads.hpp"
#include "tm/recovery/status_oracle.hpp"
#include "tx_api/context.hpp"
#include "tx_api/ots/access.hpp"

namespace flextx::ots {
namespace {

using api::Access;
using api::Level;
using api::SharedTransaction;

const Level& top_of(const Level& level) {
  const Level* top = &level;
  while (top->parent) top = &*top->parent;
  return *top;
}

Status status_of(const Level& level) {
  const Status own = level.status;
  if (own == Status::active) {
    const std::shared_ptr<SharedTransaction> shared = level.shared.lock();
    return shared && shared->is_rollback_only(level) ? Status::marked_rollback : own;
  }
  if (own != Status::provisional) return own;
  const Status parents = status_of(*level.parent);
  return parents >= Status::committed ? parents : own;
}

// Whether it is a child whose work is no part of the top level's any more.
bool was_undone(const Level& level) {
  return level.parent && (level.status == Status::rolled_back || was_undone(*level.parent));
}

std::shared_ptr<SharedTransaction> shared_of(const Level& level) {
  std::shared_ptr<SharedTransaction> shared = level.shared.lock();
  if (!shared) throw Inactive("the transaction has ended; begin another");
  return shared;
}

void require_recoverable(tm::Coordinator& coordinator, const std::string& kind) {
  if (!coordinator.factories().contains(kind))
    throw Error(kind + ": recovery could not find such a resource again; call register_factory first");
  if (coordinator.find(kind) != nullptr || coordinator.peers.contains(kind))
    throw Error(kind + ": the configuration has a resource or a peer of that name; give the kind another");
}

// A resource that takes part in the transaction follows its work up to the top level, and hears of each
// child's end on the way.
void watch_child(tm::Transaction& transaction, const std::shared_ptr<Level>& child,
                 const std::shared_ptr<SubtransactionAwareResource>& resource, bool follows) {
  const auto tell = [&transaction, child, resource, follows](tm::Outcome outcome) {
    if (outcome != tm::Outcome::committed) return resource->rollback_subtransaction();
    if (follows && child->depth > 1) watch_child(transaction, child->parent, resource, true);
    try {
      resource->commit_subtransaction(Access::coordinator(child->parent));
    } catch (const std::exception& error) {
      transaction.set_rollback_only(std::string("a resource could not follow a child's commit: ") +
                                    error.what());
    }
  };
  transaction.nesting().observe(child->depth, {nullptr, tell});
}

}  // namespace

Status Coordinator::get_status() const { return status_of(*level_); }
Status Coordinator::get_parent_status() const {
  return status_of(level_->parent ? *level_->parent : *level_);
}
Status Coordinator::get_top_level_status() const { return status_of(top_of(*level_)); }

std::string Coordinator::get_transaction_name() const {
  return tm::to_text(level_->id) + (level_->parent ? "/" + std::to_string(level_->number) : "");
}

bool Coordinator::is_same_transaction(const Coordinator& other) const {
  return level_ == other.level_ ||
         (is_related_transaction(other) && !level_->parent && !other.level_->parent);
}

bool Coordinator::is_related_transaction(const Coordinator& other) const {
  return level_->id == other.level_->id;
}

RecoveryCoordinator Coordinator::register_resource(const std::string& kind,
                                                   std::shared_ptr<Resource> resource) const {
  const std::shared_ptr<SharedTransaction> shared = shared_of(*level_);
  const SharedTransaction::Locked transaction = shared->lock_level(*level_);
  tm::Coordinator& coordinator = transaction->coordinator();
  require_recoverable(coordinator, kind);
  const auto aware = std::dynamic_pointer_cast<SubtransactionAwareResource>(resource);
  std::shared_ptr<tm::CustomParticipant> custom = api::to_participant(std::move(resource));
  std::string name;
  try {
    name = transaction->enlist(level_->depth, kind, [&](const std::string&) { return custom; });
  } catch (const std::runtime_error& error) {
    transaction->nesting().set_rollback_only(0, error.what());
    throw StatementError(error.what());
  }
  if (aware && level_->parent) watch_child(*transaction, level_, aware, true);
  return Access::recovery_coordinator(shared->engine(),
                                      {coordinator.manager, coordinator.log.id(), level_->id, name});
}

void Coordinator::register_subtran_aware(const std::shared_ptr<SubtransactionAwareResource>& resource) const {
  if (!resource) throw Error("the resource is null");
  if (!level_->parent) throw NotSubtransaction("the transaction is not nested; use register_resource");
  watch_child(*shared_of(*level_)->lock_level(*level_), level_, resource, false);
}

void Coordinator::register_synchronization(std::shared_ptr<Synchronization> synchronization) const {
  if (!synchronization) throw Error("the synchronization is null");
  const auto before = [synchronization, level = level_, uses_handles = shared_of(*level_)->serves_threads()] {
    if (was_undone(*level)) return;
    api::Context& context = api::Context::current();
    const bool is_current = context.transaction() && context.transaction() == level->shared.lock();
    uses_handles && !is_current ? context.without_handles([&] { synchronization->before_completion(); })
                                : synchronization->before_completion();
  };
  const auto after = [synchronization, level = level_](tm::Outcome outcome) {
    synchronization->after_completion(was_undone(*level) ? Status::rolled_back : api::to_status(outcome));
  };
  shared_of(*level_)->lock_level(*level_)->nesting().observe(0, {before, after});
}

void Coordinator::rollback_only(const std::string& reason) const {
  shared_of(*level_)->lock_level(*level_)->nesting().set_rollback_only(
      level_->depth, reason.empty() ? "it was marked rollback-only" : reason);
}

const std::string& RecoveryCoordinator::key() const { return state_->key; }

Status RecoveryCoordinator::replay_completion() const {
  std::shared_ptr<tm::Engine> engine = state_->engine.lock();
  if (!engine) throw Inactive("the manager has closed; the next one's recovery will finish the resource");
  const base::Defer release([&] { base::release_from_any_thread(std::move(engine)); });
  const tm::BranchId& branch = state_->branch;
  try {
    const tm::TransactionStatus status = tm::status_of_branch(
        engine->coordinator(), branch.log, branch.transaction,
        [&](const tm::CommitRecord::Participant& one) { return one.resource == branch.resource; });
    engine->coordinator().background.wake_recovery();
    if (status == tm::TransactionStatus::committed) return Status::committed;
    return status == tm::TransactionStatus::aborted ? Status::rolled_back : Status::in_doubt;
  } catch (const std::runtime_error& error) {
    throw Error(error.what());
  }
}

}  // namespace flextx::ots
