#pragma once

#include <flextx/ots.hpp>

#include "tx_api/shared_transaction.hpp"

namespace flextx {

struct FLEXTX_LOCAL ots::RecoveryCoordinator::State {
  std::weak_ptr<tm::Engine> engine;
  tm::BranchId branch;
  std::string key = tm::to_key(branch);
};

// Makes the handles of <flextx/ots.hpp>, and looks inside them.
struct api::Access {
  static ots::Coordinator coordinator(std::shared_ptr<Level> level) {
    ots::Coordinator made;
    made.level_ = std::move(level);
    return made;
  }

  // For its innermost level.
  static std::optional<ots::Control> control(const std::shared_ptr<SharedTransaction>& shared) {
    if (!shared) return std::nullopt;
    ots::Control made;
    made.terminator_.shared_ = shared;
    made.terminator_.level_ = made.coordinator_.level_ = shared->innermost();
    return made;
  }

  static ots::RecoveryCoordinator recovery_coordinator(std::weak_ptr<tm::Engine> engine,
                                                       tm::BranchId branch) {
    ots::RecoveryCoordinator made;
    made.state_ = std::make_shared<ots::RecoveryCoordinator::State>(std::move(engine), std::move(branch));
    return made;
  }

  static const std::shared_ptr<SharedTransaction>& shared(const ots::Control& control) {
    return control.terminator_.shared_;
  }
};

namespace api {

// Makes a participant of an application's own resource.
std::shared_ptr<tm::CustomParticipant> to_participant(std::shared_ptr<ots::Resource> resource);
tm::ParticipantFactories registered_factories();

}  // namespace api
}  // namespace flextx
