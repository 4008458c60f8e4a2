#include "tests/integration/servers/steps.hpp"

#include <flextx/flextx.h>

#include "tests/support/proxy.hpp"

namespace flextx::test {

void begin_with_deposit(const Bank& bank) {
  if (tx_open() != TX_OK || tx_begin() != TX_OK) throw std::runtime_error(flextx_last_error());
  bank.deposit(5);
}

HookedResource::Hook between_phases(const Bank& bank, std::function<void()> step, int vote) {
  return [&bank, step = std::move(step), vote](const HookedResource::Call& call) {
    if (call.name != "prepare") return XA_OK;
    if (!eventually([&] { return bank.prepared_count() >= bank.databases().size(); }))
      throw std::runtime_error("the databases did not prepare");
    step();
    return vote;
  };
}

void reroute(const Bank& bank, Engine engine, const std::string& url, const std::string& more) {
  std::string resources;
  for (const Database& database : bank.databases())
    resources +=
        Bank::resource(to_string(database.engine()), database.engine() == engine ? url : database.url());
  bank.configure(resources + more);
}

void leave_undelivered(Bank& bank, Engine engine, const std::function<void(const Bank&)>& work) {
  const std::string command = engine == Engine::postgres ? "COMMIT PREPARED" : "XA COMMIT";
  const Proxy proxy(engine, [&](const std::string& request) {
    return request.find(command) != std::string::npos ? Proxy::Action::cut : Proxy::Action::pass;
  });
  reroute(bank, engine, bank[engine].url_at(proxy.port()), "[timeouts]\ndelivery = \"0s\"\n");
  work(bank);
  if (tx_commit() != TX_OK || tx_close() != TX_OK) throw std::runtime_error(flextx_last_error());
  if (bank[engine].prepared().size() != 1) throw std::runtime_error("the branch did not stay prepared");
  reroute(bank, engine, bank[engine].url());
}

}  // namespace flextx::test
