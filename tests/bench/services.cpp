// The cost of a branch in another service, beside that of a local one.
#include <flextx/flextx.hpp>

#include "base/net/listener.hpp"
#include "tests/bench/contenders.hpp"
#include "tests/bench/throughput.hpp"
#include "tests/support/port.hpp"
#include "tests/support/proxy.hpp"
#include "tx_api/config/sections.hpp"

namespace flextx::bench {
namespace {

using namespace std::chrono_literals;
using net::HttpRequest;
using net::HttpResponse;
using test::Bank;
using test::Engine;

constexpr std::string_view deposit = "UPDATE accounts SET balance = balance + :amount WHERE id = :account";

// "shop" has PostgreSQL, and calls "stock", which has MariaDB, over a link with that delay.
class Pair {
 public:
  Pair(Bank& bank, std::chrono::microseconds delay)
      : delay_(delay),
        shop_(configure(bank, "shop", Engine::postgres, shop_port_, "stock", reach(stock_port_))),
        stock_(configure(bank, "stock", Engine::mysql, stock_port_, "shop", shop_port_.endpoint())) {}

  // Without a kind, the two services commit one after the other, which is not atomic.
  std::unique_ptr<Team> team(int clients, std::optional<Call> kind) {
    return threads(clients, [this, kind](int account) -> Transfer {
      const auto connection = std::make_shared<net::HttpConnection>(
          net::Stream(api::parse_endpoint(door_route_), nullptr, base::deadline_in(24h)));
      const auto request = [connection, account](const std::string& token) {
        connection->write(HttpRequest{"POST", "/" + std::to_string(account), "stock", token});
        return connection->read_response().value().body;
      };
      request("hello");
      return [this, kind, request, account] {
        Transaction transaction = shop_.begin();
        transaction.execute("db", deposit, {{"amount", -1}, {"account", account}});
        kind ? transaction.end_call("stock", request(transaction.call("stock", *kind))) : void(request(""));
        transaction.commit();
      };
    });
  }

 private:
  static std::filesystem::path configure(Bank& bank, const std::string& name, Engine engine,
                                         const test::Port& port, const std::string& peer,
                                         const std::string& route) {
    return bank.scratch().write(name + ".toml", "name = '" + name + "'\n[log]\ndirectory = 'log'\n" +
                                                    Bank::resource("db", bank[engine].url()) +
                                                    "[remote]\nlisten = '" + port.endpoint() + "'\n[peers." +
                                                    peer + "]\nsecret = '0123456789abcdef'\nurl = 'http://" +
                                                    route + "'\n");
  }

  std::string reach(const test::Port& port) {
    if (delay_ == 0us) return port.endpoint();
    return "127.0.0.1:" + std::to_string(proxies_.emplace_back(port.number(), nullptr, delay_).port());
  }

  HttpResponse serve(const HttpRequest& request) {
    if (request.body == "hello") return {};
    Transaction transaction = request.body.empty() ? stock_.begin() : stock_.join(request.body);
    transaction.execute("db", deposit, {{"amount", 1}, {"account", std::stoi(request.target.substr(1))}});
    return {.body = request.body.empty() ? (transaction.commit(), "") : transaction.reply()};
  }

  const std::chrono::microseconds delay_;
  const test::Port shop_port_;
  const test::Port stock_port_;
  const test::Port door_;
  std::list<test::Proxy> proxies_;
  const std::string door_route_ = reach(door_);
  Manager shop_;
  Manager stock_;
  const net::Listener listener_{
      {api::parse_endpoint(door_.endpoint())}, std::bind_front(&Pair::serve, this), base::no_diagnostics};
};

}  // namespace

bool measure_services(const Effort& effort) {
  Bank bank({Engine::postgres, Engine::mysql});
  std::int64_t transfers = 0;
  const auto run = [&](int clients, std::chrono::microseconds delay) {
    Pair pair(bank, delay);
    const std::vector<Contender> all{
        {"remote, vote on the reply", pair.team(clients, Call::last)},
        {"remote, asked for its vote", pair.team(clients, Call::more_may_follow)},
        {"remote, two plain commits", pair.team(clients, std::nullopt)},
        {"both branches local", through_manager(bank.config(), clients)}};
    std::printf("\nWith %lld ms between the services:\n", static_cast<long long>(delay / 1ms));
    Race result = race(all, clients, effort);
    result.print(all.back().name);
    transfers += result.transfers;
    return result;
  };
  run(16, 0ms);
  const Race near = run(1, 0ms);
  constexpr int delay = 20;
  const Race far = run(1, std::chrono::milliseconds(delay));
  check_balances(bank, transfers);
  // Beyond the application's own request.
  const auto extra_trips = [&](std::size_t row) {
    const auto added = [&](std::size_t i) { return (far.scores[i].p50 - near.scores[i].p50) / delay; };
    return added(row) - added(2);
  };
  judge("extra round trips when it is asked for its vote", extra_trips(1), "none", true);
  return judge("extra round trips when the vote rides on the reply", extra_trips(0), "1",
               extra_trips(0) < 1.5);
}

}  // namespace flextx::bench
