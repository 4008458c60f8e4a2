#include "tm/snapshots/barriers.hpp"

namespace flextx::tm {

Barriers::Barriers(Coordinator& coordinator, std::span<Resource* const> resources)
    : coordinator_(coordinator) {
  Resource* const host = coordinator.find(coordinator.log.host());
  if (host != nullptr) in_resources_.emplace_back(coordinator, *host);
  for (Resource* const resource : resources) {
    if (resource != host) in_resources_.emplace_back(coordinator, *resource);
  }
}

void Barriers::raise() {
  of_directory_ = coordinator_.log.raise_barrier();
  for (InResource& barrier : in_resources_) barrier.raise();
}

bool Barriers::renew() {
  bool was_quiet = !of_directory_ || of_directory_->renew();
  for (InResource& barrier : in_resources_) was_quiet &= barrier.renew();
  return was_quiet;
}

Barriers::InResource::InResource(Coordinator& coordinator, Resource& resource)
    : coordinator_(coordinator), connection_(resource.borrow_to_scan()) {
  connection_->refresh();
  connection_->open();
}

Barriers::InResource::~InResource() {
  branch_.reset();
  try {
    connection_->capabilities().snapshots->clear_barrier();
  } catch (const xa::Failure&) {
    connection_->hang_up();
  }
}

template <class Work>
auto Barriers::InResource::naming_resource(Work work) try {
  return work(*connection_->capabilities().snapshots);
} catch (const std::runtime_error& error) {
  throw std::runtime_error(
      with_name(connection_->name(), "writers cannot be held back: " + std::string(error.what())));
}

void Barriers::InResource::raise() {
  naming_resource([this](xa::Snapshots& snapshots) {
    branch_.emplace(*connection_, coordinator_.new_id(), xa::BranchOptions{Isolation::repeatable_read});
    snapshots.raise_barrier({connection_->name(), connection_->holds_log() ? coordinator_.name + "/" : ""});
  });
}

bool Barriers::InResource::renew() {
  return naming_resource([](xa::Snapshots& snapshots) { return snapshots.renew_barrier(); });
}

}  // namespace flextx::tm
