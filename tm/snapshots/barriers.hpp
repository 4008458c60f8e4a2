#pragma once

#include <list>
#include <span>

#include "tm/log/log_database.hpp"
#include "tm/runtime/coordinator.hpp"

namespace flextx::tm {

// The log's barrier, and those of some resources. Methods throw std::runtime_error.
class Barriers {
 public:
  // Connects, and raises nothing yet.
  Barriers(Coordinator& coordinator, std::span<Resource* const> resources);

  void raise();
  // False if a decision may have slipped past since the last call. Throws if any of them has fallen.
  bool renew();

 private:
  class InResource {
   public:
    InResource(Coordinator& coordinator, Resource& resource);
    ~InResource();
    InResource(const InResource&) = delete;
    InResource& operator=(const InResource&) = delete;

    void raise();
    bool renew();

   private:
    template <class Work>
    auto naming_resource(Work work);

    Coordinator& coordinator_;
    const std::shared_ptr<RmConnection> connection_;
    std::optional<LocalTransaction> branch_;
  };

  Coordinator& coordinator_;
  std::unique_ptr<Barrier> of_directory_;
  std::list<InResource> in_resources_;  // the log's host first, so that snapshots take turns there
};

}  // namespace flextx::tm
