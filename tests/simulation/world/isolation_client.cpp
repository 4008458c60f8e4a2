#include "tests/simulation/world/isolation_client.hpp"

#include "base/barrier_file.hpp"

namespace flextx::test {
namespace {

std::string barrier_for_readers(std::string_view resource) { return "barrier/" + std::string(resource); }

}  // namespace

void IsolationClient::ask(const std::function<void()>& query) {
  line_.insist([&] {
    query();
    return true;
  });
}

void IsolationClient::pass_barrier() {
  line_.insist([this] {
    const bool is_up = server_.tables().is_locked(barrier_for_readers(line_.branch().xid.bqual()));
    if (is_up) env_.count(Event::reader_held);
    return !is_up;
  });
}

void IsolationClient::become_helper(std::int64_t number) {
  ask([&] { line_.branch().helper_number = number; });
}

void IsolationClient::rely_on_helper(std::int64_t number) {
  for (const ServerBranch& branch : server_.branches()) {
    if (branch.helper_number == number) line_.branch().helper = &branch;
  }
}

void IsolationClient::open_snapshot() {
  if (env_.strikes(Event::slow_snapshot)) env_.sleep(base::barrier_lease + env_.outage());
  ask([this] {
    for (const ServerBranch& branch : server_.branches()) {
      if (branch.state == ServerBranch::State::committed)
        line_.branch().view.insert(branch.repeats != nullptr ? branch.repeats->number : branch.number);
    }
  });
}

void IsolationClient::raise_barrier(const Barrier& barrier) {
  line_.insist([&] {
    server_.renew_lease(line_.branch());
    return (barrier.log_prefix.empty() || server_.tables().lock(line_.branch(), Tables::log_barrier)) &&
           server_.tables().lock(line_.branch(), barrier_for_readers(barrier.resource));
  });
}

bool IsolationClient::renew_barrier() {
  ask([this] { server_.renew_lease(line_.branch()); });
  return true;
}

}  // namespace flextx::test
