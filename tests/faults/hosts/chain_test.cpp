// Three services on three hosts: "a" calls "b", which calls "c". One of them stops at a step of the protocol,
// and is killed or cut off there.
#include <flextx/flextx.hpp>
#include <fstream>

#include "base/net/listener.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/port.hpp"
#include "tests/support/site.hpp"
#include "tx_api/config/sections.hpp"

namespace flextx::test {
namespace {

namespace fs = std::filesystem;
using net::HttpRequest;
using net::HttpResponse;

const Words names{"a", "b", "c"};
// In the order in which a service comes to them.
const Words steps{"worked", "called", "preparing", "voted", "committing", "committed"};

// The test and the hosts talk through files in the directory that they share.
//   order             "ID last|open", for "a" to carry out
//   trap.HOST.STEP    the host renames it to "caught" at that step, and waits until that is gone
//   result.ID         what the caller was told
void stop_if_trapped(const fs::path& directory, const std::string& host, const std::string& step) {
  std::error_code absent;
  fs::rename(directory / ("trap." + host + "." + step), directory / "caught", absent);
  if (!absent) eventually([&] { return !fs::exists(directory / "caught"); });
}

// Reaches the steps inside a commit. It keeps nothing, so there is nothing to recover.
struct Probe : ots::Resource, ots::Synchronization {
  explicit Probe(std::function<void(const std::string&)> reach) : at(std::move(reach)) {}

  ots::Vote prepare() override { return at("preparing"), ots::Vote::commit; }
  void commit() override { at("committing"); }
  void rollback() override {}
  void after_completion(ots::Status /*status*/) override { at("committed"); }

  std::function<void(const std::string&)> at;
};

class Service {
 public:
  // The directory, its name, where it takes requests, and where the next one does.
  explicit Service(const Words& arguments)
      : directory_(arguments.at(0)),
        name_(arguments.at(1)),
        next_(arguments.at(3)),
        manager_(directory_ / (name_ + ".toml")),
        listener_({api::parse_endpoint(arguments.at(2))}, std::bind_front(&Service::serve, this),
                  base::no_diagnostics) {}

  [[noreturn]] void run() {
    for (;;) {
      eventually([&] { return name_ == "a" && fs::exists(directory_ / "order"); });
      const std::string order = read_file(directory_ / "order");
      if (name_ != "a" || !fs::remove(directory_ / "order")) continue;
      std::string result = "committed";
      try {
        Transaction transaction = manager_.begin(20s);
        work(transaction, order);
        transaction.commit();
      } catch (const std::exception& error) {
        result = error.what();
      }
      std::ofstream(directory_ / "draft") << result;
      fs::rename(directory_ / "draft", directory_ / ("result." + std::to_string(std::stoi(order))));
    }
  }

 private:
  void at(const std::string& step) const { stop_if_trapped(directory_, name_, step); }

  void work(Transaction& transaction, const std::string& order) {
    const auto probe = std::make_shared<Probe>(std::bind_front(&Service::at, this));
    transaction.coordinator().register_resource("probe", probe);
    transaction.coordinator().register_synchronization(probe);
    transaction.execute("db", Bank::deposit_sql(name_ == "a" ? -2 : 1));
    transaction.execute("db", "INSERT INTO transfers VALUES (:id)", {{"id", std::stoi(order)}});
    at("worked");
    if (name_ == "c") return;
    const std::string peer = name_ == "a" ? "b" : "c";
    const std::string token =
        transaction.call(peer, order.ends_with("last") ? Call::last : Call::more_may_follow);
    net::HttpConnection connection({api::parse_endpoint(next_), nullptr, base::deadline_in(2s)});
    connection.write(HttpRequest{"POST", "/" + token, peer, order});
    transaction.end_call(peer, connection.read_response().value().body);
    at("called");
  }

  HttpResponse serve(const HttpRequest& request) {
    Transaction transaction = manager_.join(request.target.substr(1));
    work(transaction, request.body);
    const std::string token = transaction.reply();
    at("voted");
    return {.body = token};
  }

  const fs::path directory_;
  const std::string name_;
  const std::string next_;
  Manager manager_;
  const net::Listener listener_;
};

const Role service_role("service", [](const Words& arguments) {
  ots::register_factory("probe", [] { return ots::ResourceFactory::result_type(); });
  Service(arguments).run();
});

class Chain {
 public:
  Chain() {
    for (std::size_t i = 0; i < names.size(); ++i) {
      const std::string& name = names[i];
      std::string text = "name = '" + name +
                         "'\n[log]\ndirectory = 'log'\n[timeouts]\nserver = '1s'\nlock = '500ms'\n" +
                         "delivery = '300ms'\n[remote]\nlisten = '" + site_->listener(ports_[i].number()) +
                         "'\n" + Bank::resource("db", site_->route(name, bank_.databases()[i]));
      for (std::size_t other = 0; other < names.size(); ++other) {
        if (other == i) continue;
        text += "[peers." + names[other] + "]\nsecret = '0123456789abcdef'\nurl = 'http://" +
                site_->route(name, names[other], ports_[other].number()) + "'\n";
      }
      bank_.scratch().write(name + ".toml", text);
      const std::size_t next = (i + 1) % names.size();
      site_->add(name,
                 service_role.command({bank_.scratch().path(), name, site_->listener(doors_[i].number()),
                                       site_->route(name, names[next], doors_[next].number())}));
      site_->start(name);
    }
  }

  // A transfer is tried again, as a user would, until it reaches the step.
  void strike(const std::string& host, const std::string& step, bool kills, const std::string& kind) {
    CAPTURE(host, step, kills, kind);
    until_committed(kind);
    const fs::path caught = bank_.scratch() / "caught";
    bank_.scratch().write("trap." + host + "." + step, "");
    REQUIRE(eventually([&] {
      order(kind);
      return eventually([&] { return fs::exists(caught) || has_result(); }) && fs::exists(caught);
    }));
    kills ? site_->kill(host) : site_->cut(host);
    fs::remove(caught);
    if (!kills || host != "a") REQUIRE(eventually([&] { return has_result(); }));
    kills ? site_->start(host) : site_->mend(host);
    until_committed(kind);
    audit();
  }

  // The hosts stay alive, so it is their own recovery that has to empty the logs.
  void check_logs_drain() {
    CHECK(eventually([&] { return bank_.run_files() == names.size(); }));
  }

 private:
  fs::path result_path(int id) const { return bank_.scratch() / ("result." + std::to_string(id)); }
  bool has_result() const { return fs::exists(result_path(orders_)); }

  void order(const std::string& kind) {
    fs::rename(bank_.scratch().write("next", std::to_string(++orders_) + " " + kind),
               bank_.scratch() / "order");
  }

  void until_committed(const std::string& kind) {
    REQUIRE(eventually([&] {
      order(kind);
      return eventually([&] { return has_result(); }) && read_file(result_path(orders_)) == "committed";
    }));
  }

  void audit() {
    REQUIRE(eventually([&] { return bank_.prepared_count() == 0; }));
    const Rows kept = bank_.databases().front().query("SELECT id FROM transfers ORDER BY id");
    for (const Database& database : bank_.databases())
      CHECK(database.query("SELECT id FROM transfers ORDER BY id") == kept);
    const auto count = std::ssize(kept);
    CHECK(bank_.balances() == std::vector<std::int64_t>{100 - (2 * count), 100 + count, 100 + count});
    for (int id = 1; id <= orders_; ++id) {
      if (!fs::exists(result_path(id))) continue;
      const bool is_kept = std::ranges::count(kept, Words{std::to_string(id)}) > 0;
      CHECK(is_kept == (read_file(result_path(id)) == "committed"));
    }
  }

  Bank bank_;
  std::array<Port, 3> ports_;  // for the coordinators
  std::array<Port, 3> doors_;  // for the applications' own requests
  const std::unique_ptr<Site> site_ = make_site(bank_);
  int orders_ = 0;
};

// Of every host, step, fault and kind of call, one in `stride`.
void strike_in_turn(std::size_t stride) {
  Chain chain;
  std::size_t turn = 0;
  for (const std::string& host : names) {
    for (const std::string& step : steps) {
      if ((host == "a" && step == "voted") || (host == "c" && step == "called")) continue;
      for (int way = 0; way < 4; ++way) {
        if (turn++ % stride == 0) chain.strike(host, step, way % 2 == 0, way < 2 ? "last" : "open");
      }
    }
  }
  chain.check_logs_drain();
}

TEST_CASE("a chain of three services keeps its totals under kills and cuts at the protocol's steps") {
  strike_in_turn(5);
}

TEST_CASE("a chain keeps them under each fault at each step of each service", "[.]") { strike_in_turn(1); }

}  // namespace
}  // namespace flextx::test
