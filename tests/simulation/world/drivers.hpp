#pragma once

#include <memory>
#include <vector>

#include "tests/simulation/world/server.hpp"

namespace flextx::test {

class Client;

// The XA switches of the simulated servers, and the network on the way to them. A switch is a table of plain
// functions, so only one of these can exist at a time.
class Drivers {
 public:
  // What a batch's statement does in a branch.
  struct BatchEffect {
    std::optional<std::int64_t> row_count;  // none if it fails
    ServerBranch* replayed = nullptr;       // the branch that this one repeats
  };
  using BatchWork = std::function<BatchEffect(ServerBranch& branch, std::size_t statement)>;

  BatchWork batch_work;

  explicit Drivers(Environment& env);
  ~Drivers();
  Drivers(const Drivers&) = delete;
  Drivers& operator=(const Drivers&) = delete;

  xa::Driver driver_for(Server& server);
  Client& client(int rmid) { return *clients_.at(static_cast<std::size_t>(rmid)); }

 private:
  Environment& env_;
  std::vector<std::shared_ptr<Client>> clients_;
};

}  // namespace flextx::test
