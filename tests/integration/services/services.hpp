#pragma once

#include <flextx/flextx.h>

#include <map>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/port.hpp"
#include "tests/support/process.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {

// Three services that know each other: "shop" on PostgreSQL, "stock" on MariaDB and "fees" on SQLite. Each
// calls its database "db". A proxy before each listener counts the requests, and can lose them.
class Services {
 public:
  static constexpr const char* secret = "a secret of some length";

  struct Service {
    explicit Service(Engine own) : engine(own) {}

    Engine engine;
    Port port;
    std::atomic<int> requests = 0;
    std::atomic<Proxy::Action> action = Proxy::Action::pass;
    Proxy proxy{port.number(), [this](const std::string&) { return ++requests, action.load(); }};
  };

  explicit Services(const std::string& timeouts = "delivery = '200ms'\n") {
    for (const auto& [name, engine] :
         {std::pair{"shop", Engine::postgres}, {"stock", Engine::mysql}, {"fees", Engine::sqlite}})
      all_.emplace(name, engine);
    for (const auto& [name, service] : all_) configure(name, "directory = 'log'\n", timeouts);
  }

  Service& operator[](const std::string& name) { return all_.at(name); }
  std::filesystem::path config(const std::string& name) const { return bank.scratch() / (name + ".toml"); }

  void configure(const std::string& name, const std::string& log, const std::string& timeouts) {
    std::string text = "name = '" + name + "'\n[log]\n" + log + "[timeouts]\n" + timeouts +
                       Bank::resource("db", bank[all_.at(name).engine].url());
    for (const auto& [other, service] : all_) {
      text += other == name
                  ? "[remote]\nlisten = '" + service.port.endpoint() + "'\n"
                  : "[peers." + other + "]\nsecret = '" + secret +
                        "'\nurl = 'http://127.0.0.1:" + std::to_string(service.proxy.port()) + "'\n";
    }
    bank.scratch().write(name + ".toml", text);
  }

  Ran recover(const std::string& name) const { return run_cli({"recover", "--config", config(name)}); }
  bool settles_at(const std::vector<std::int64_t>& balances) const {
    return eventually([&] { return bank.prepared_count() == 0; }) && bank.balances() == balances;
  }

  Bank bank;

 private:
  std::map<std::string, Service> all_;
};

// What a service does with a request.
inline std::string serve(Manager& manager, const std::string& token,
                         const std::string& sql = Bank::deposit_sql(1)) {
  Transaction part = manager.join(token);
  part.execute("db", sql);
  return part.reply();
}

}  // namespace flextx::test
