#include "tests/simulation/auditor.hpp"

namespace flextx::test {
namespace {

constexpr const char* whole = "a snapshot sees a transaction in all of its resources or in none";
constexpr const char* fresh = "a snapshot sees what was acknowledged before it began";

}  // namespace

void Auditor::audit(Node& node) {
  Snapshot snapshot{begun_++, invariants_.acknowledged()};
  env_.trace("begins snapshot", snapshot.number);
  try {
    tm::Snapshots::Request request;
    for (tm::Resource& resource : node.coordinator().resources.all()) {
      if (resource.family() && !env_.one_in(8))
        request.connections.push_back(resource.borrow(tm::Resource::Pool::application));
    }
    const std::shared_ptr<tm::Transaction> transaction = node.features().snapshots.open(request);
    if (env_.process().dead) return;
    env_.count(Event::snapshot_opened, snapshot.number);
    read(*transaction, request, snapshot);
    opened_.push_back(std::move(snapshot));
    env_.one_in(2) ? transaction->commit(tm::Transaction::Return::when_completed) : transaction->rollback();
  } catch (const xa::Failure& failure) {
    env_.count(Event::snapshot_refused, failure.what());
  }
}

// A branch that has been lost meanwhile shows nothing.
void Auditor::read(tm::Transaction& transaction, const tm::Snapshots::Request& request, Snapshot& snapshot) {
  for (const auto& connection : request.connections) {
    for (Server& server : world_.servers) {
      const ServerBranch* own =
          server.find(transaction.coordinator().xid(transaction.id(), connection->name()));
      if (own != nullptr && !own->is_over()) snapshot.views.push_back(own);
    }
  }
}

void Auditor::check_outcomes() {
  for (const Snapshot& snapshot : opened_) check(snapshot);
}

// The prepared steps of a plan commit as one. Its other steps are transactions of their own.
std::optional<Auditor::Unit> Auditor::unit_of(const ServerBranch& branch) const {
  if (branch.work && !invariants_.is_out_of_hand(*branch.work)) return Unit{'T', *branch.work};
  if (!branch.deeds.empty() && branch.has_prepared && branch.state == ServerBranch::State::committed)
    return Unit{'P', branch.deeds.front().plan};
  return std::nullopt;
}

void Auditor::check(const Snapshot& snapshot) {
  std::map<Unit, bool> seen;
  for (const Server& server : world_.servers) {
    for (const ServerBranch& branch : server.branches()) {
      const auto own = std::ranges::find(snapshot.views, branch.xid.bqual(),
                                         [](const ServerBranch* view) { return view->xid.bqual(); });
      const std::optional<Unit> unit = unit_of(branch);
      if (own == snapshot.views.end() || !unit) continue;
      const bool sees = (*own)->view.contains(branch.number);
      const auto [elsewhere, is_first] = seen.emplace(*unit, sees);
      if (sees != elsewhere->second) invariants_.violate(whole, "snapshot ", snapshot.number, ", ", branch);
      if (!sees && branch.work && snapshot.acknowledged.contains(*branch.work))
        invariants_.violate(fresh, "snapshot ", snapshot.number, ", ", branch);
      if (!is_first) env_.count(sees ? Event::seen_everywhere : Event::seen_nowhere);
    }
  }
}

}  // namespace flextx::test
