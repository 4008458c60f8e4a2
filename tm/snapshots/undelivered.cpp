#include "tm/snapshots/undelivered.hpp"

#include <algorithm>

#include "tm/plans/codec.hpp"

namespace flextx::tm {

Undelivered::Undelivered(Coordinator& coordinator, std::span<Resource* const> resources,
                         bool with_all_prepared_steps)
    : coordinator_(coordinator), with_all_prepared_steps_(with_all_prepared_steps) {
  for (Resource* const resource : resources) {
    RmConnection& connection = *(places_[resource->name()].connection = resource->borrow_to_scan());
    connection.refresh();
    connection.open();
  }
}

void Undelivered::read_log() {
  for (auto& [name, place] : places_) place = {place.connection};
  for (const auto& [id, record] : coordinator_.log.read_all()) {
    for (const CommitRecord::Participant& branch : record.participants) {
      const auto place = places_.find(branch.resource);
      if (place == places_.end()) continue;
      const Reason if_prepared = record.superior ? Reason::awaits_superior : Reason::decided;
      place->second.branches.emplace(id, branch.script.empty() ? if_prepared : Reason::to_be_replayed);
      if (branch.script.empty() && !branch.prepare_token.empty())
        place->second.prepare_tokens.insert(branch.prepare_token);
    }
  }
  plans_ = coordinator_.log.plans().read_all();
  for (const auto& [id, slots] : plans_) {
    if (!with_all_prepared_steps_ && !codec::has_committed(slots)) continue;
    const codec::StoredPlan plan = codec::read_plan(slots);
    for (std::size_t step = 0; step < plan.state.steps.size(); ++step) {
      const flex::Progress& progress = plan.state.steps[step];
      const auto place = places_.find(plan.definition.steps[step].resource);
      if (progress.effect != flex::Effect::held || place == places_.end()) continue;
      const auto& [transaction, prepare_token] = progress.branch.value();
      place->second.branches.emplace(transaction, Reason::of_a_plan);
      if (!prepare_token.empty()) place->second.prepare_tokens.insert(prepare_token);
    }
  }
}

void Undelivered::sift(Place& place) {
  const std::string& name = place.connection->name();
  std::set<TransactionId> listed;
  for (const xa::Xid& xid : place.connection->scan()) {
    const std::optional<BranchId> id = parse_xid(xid);
    if (!id || id->manager != coordinator_.manager || id->resource != name) continue;
    // A server may list the branches of all its databases, and so those of a restored copy.
    if (id->log != coordinator_.log.id() && coordinator_.log.spans_hosts()) continue;
    if (id->log != coordinator_.log.id() || !coordinator_.log.used_this_copy(id->transaction.incarnation)) {
      throw xa::Failure(xa::Code::invalid,
                        name + ": transaction " + to_text(id->transaction) +
                            " has its decision in another log, whose commits cannot be held "
                            "back; have all hosts share a table log");
    }
    listed.insert(id->transaction);
  }
  const auto is_logical = [](const auto& branch) { return branch.second == Reason::to_be_replayed; };
  std::set<std::string> markers;
  if (std::ranges::any_of(place.branches, is_logical))
    std::ranges::move(
        place.connection->database().markers().list(coordinator_.marker_key("replay/" + name + "/")),
        std::inserter(markers, markers.end()));
  std::erase_if(place.branches, [&](const auto& branch) {
    // A backup could not say what has become of a step that its plan takes to be prepared.
    if (with_all_prepared_steps_ && branch.second == Reason::of_a_plan) return false;
    return is_logical(branch) ? markers.contains(coordinator_.replayer.marker(branch.first, name))
                              : !listed.contains(branch.first);
  });
}

void Undelivered::look() {
  read_log();
  for (auto& [name, place] : places_) sift(place);
}

void Undelivered::look_again_at_same() {
  std::set<TransactionId> same;
  for (const auto& [name, place] : places_) {
    for (const auto& [id, reason] : place.branches) same.insert(id);
  }
  read_log();
  for (auto& [name, place] : places_)
    std::erase_if(place.branches, [&](const auto& branch) { return !same.contains(branch.first); });
  check_progress();
}

void Undelivered::check_progress() {
  for (auto& [name, place] : places_) {
    if (!place.branches.empty()) sift(place);
  }
}

bool Undelivered::is_empty() const {
  return std::ranges::all_of(places_, [](const auto& place) { return place.second.branches.empty(); });
}

std::string Undelivered::describe() const {
  constexpr std::array words{
      " is decided, and has yet to commit there", " is decided, and has yet to be replayed there",
      " is prepared there, and waits for its superior", " is a plan's step, and is prepared there"};
  for (const auto& [name, place] : places_) {
    if (place.branches.empty()) continue;
    const auto& [id, reason] = *place.branches.begin();
    return name + ": transaction " + to_text(id) + words.at(static_cast<std::size_t>(reason)) +
           "; see flextx list";
  }
  return {};
}

void Undelivered::require_confirmed() {
  for (const auto& [name, place] : places_) {
    xa::Takeover* const takeover = place.connection->capabilities().takeover;
    if (place.prepare_tokens.empty() || takeover == nullptr || !takeover->may_have_lost(place.prepare_tokens))
      continue;
    throw std::runtime_error(name +
                             ": the server has acknowledged a commit that it may not have made; see "
                             "\"unproven\" in docs/runbook.md");
  }
}

}  // namespace flextx::tm
