// An application's own resources, as participants in the protocol.
#include "base/process.hpp"
#include "base/text.hpp"
#include "tx_api/ots/access.hpp"

namespace flextx {
namespace api {
namespace {

using xa::Code;
using xa::Failure;

constexpr std::size_t longest_kind = 56;  // which leaves room for a number in an XID

// Guarded by fork_mutex(), so that the child of a fork has them too. Never destroyed, as recovery may still
// run.
tm::ParticipantFactories* factories = nullptr;

class ResourceParticipant final : public tm::CustomParticipant {
 public:
  explicit ResourceParticipant(std::shared_ptr<ots::Resource> resource) : resource_(std::move(resource)) {}

  // It is called only when the servers have been sent theirs, so they work meanwhile.
  Answer send(xa::Call call) override {
    return [this, call] {
      try {
        return make(call);
      } catch (const ots::HeuristicMixed& error) {
        throw Failure(Code::heuristic_mixed, error.what());
      } catch (const ots::HeuristicHazard& error) {
        throw Failure(Code::heuristic_hazard, error.what());
      } catch (const ots::HeuristicCommit& error) {
        throw Failure(Code::heuristic_commit, error.what());
      } catch (const ots::HeuristicRollback& error) {
        throw Failure(Code::heuristic_rollback, error.what());
      } catch (const RolledBack& error) {
        // A prepared resource has no right to refuse, and may just have passed on somebody else's exception.
        throw Failure(call == xa::Call::commit_one_phase ? Code::rb_rollback : Code::rm_failed, error.what());
      } catch (const std::exception&) {
        throw;
      } catch (...) {
        throw Failure(Code::rm_failed, "it threw something that is not a std::exception");
      }
    };
  }

  tm::Branch branch() const override {
    return {.mode =
                has_one_phase_ ? tm::Branch::CommitMode::prepares : tm::Branch::CommitMode::always_prepares};
  }

 private:
  Code make(xa::Call call) {
    if (call == xa::Call::commit) resource_->commit();
    if (call == xa::Call::commit_one_phase) resource_->commit_one_phase();
    if (call == xa::Call::rollback) resource_->rollback();
    if (call == xa::Call::forget) resource_->forget();
    if (call != xa::Call::prepare) return Code::ok;
    const ots::Vote vote = resource_->prepare();
    if (vote == ots::Vote::rollback) throw Failure(Code::rb_rollback, "it voted to roll back");
    return vote == ots::Vote::read_only ? Code::read_only : Code::ok;
  }

  const std::shared_ptr<ots::Resource> resource_;
  const bool has_one_phase_ = resource_->has_one_phase();
};

}  // namespace

std::shared_ptr<tm::CustomParticipant> to_participant(std::shared_ptr<ots::Resource> resource) {
  if (!resource) throw Error("the resource is null");
  return std::make_shared<ResourceParticipant>(std::move(resource));
}

tm::ParticipantFactories registered_factories() {
  const std::lock_guard lock(base::fork_mutex());
  return factories != nullptr ? *factories : tm::ParticipantFactories();
}

}  // namespace api

void ots::Resource::commit_one_phase() { throw RolledBack("it has no commit_one_phase()"); }

void ots::register_factory(const std::string& kind, ResourceFactory factory) {
  if (!base::is_name(kind) || kind.size() > api::longest_kind)
    throw Error("'" + kind + "' cannot name a kind of resource; use 1 to 56 letters, digits, _ and -");
  const bool removes = !factory;
  tm::ParticipantFactory listing = [shared = std::make_shared<ResourceFactory>(std::move(factory))] {
    std::map<std::string, std::shared_ptr<tm::CustomParticipant>> participants;
    for (auto& [key, resource] : (*shared)())
      participants.emplace(key, api::to_participant(std::move(resource)));
    return participants;
  };
  const std::lock_guard lock(base::fork_mutex());
  if (api::factories == nullptr) api::factories = new tm::ParticipantFactories;
  (*api::factories)[kind].swap(listing);  // The one before is destroyed after the lock.
  if (removes) api::factories->erase(kind);
}

}  // namespace flextx
