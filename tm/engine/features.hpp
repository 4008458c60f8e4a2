#pragma once

#include "tm/engine/settings.hpp"
#include "tm/plans/plans.hpp"
#include "tm/remote/dialogue.hpp"
#include "tm/remote/subordinates.hpp"
#include "tm/snapshots/snapshots.hpp"

namespace flextx::tm {

// What is built on a coordinator: batches, plans, snapshots, and transactions that span services. It has no
// thread of its own, so the simulation runs it as it is.
class Features final : public RecoverySource {
 public:
  // The network may be null if there are no peers.
  Features(Coordinator& coordinator, const Settings& settings, remote::Network* network,
           Endpoints endpoints = {})
      : batches(coordinator, settings.batches),
        plans(coordinator,
              {settings.code, settings.key_retention, settings.page_shows_parameters, std::move(endpoints)}),
        snapshots(coordinator),
        peers(settings.name, settings.peers, network),
        subordinates(coordinator, peers) {}

  BatchQueue batches;
  Plans plans;
  Snapshots snapshots;
  remote::Peers peers;
  remote::Subordinates subordinates;

 private:
  std::set<TransactionId> prepared_steps() override { return plans.prepared_steps(); }
  std::pair<Decision, std::string> ask_superior(const Superior& superior, const TransactionId& id,
                                                UnreachablePeers& unreachable) override {
    return subordinates.decision_on(superior, id, unreachable);
  }
  std::shared_ptr<CustomParticipant> remote_branch(const TransactionId& id,
                                                   const CommitRecord::Participant& logged) override {
    return remote::Dialogue::resume(subordinates.coordinator(), peers, id, logged);
  }
};

}  // namespace flextx::tm
