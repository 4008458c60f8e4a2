// Three application hosts and two daemons, with the table log on a PostgreSQL that has a synchronous standby.
#include <flextx/flextx.hpp>
#include <fstream>
#include <iostream>
#include <iterator>
#include <random>
#include <set>
#include <thread>

#include "tests/support/administration.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/postgres_pair.hpp"
#include "tests/support/process.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {
namespace {

namespace fs = std::filesystem;

const Words applications{"app-1", "app-2", "app-3"};
const Words daemons{"daemon-1", "daemon-2"};

// Each transfer takes 2 from "bank", which holds the log. It gives 1 to "fees", a database of the same
// cluster that prepares, and 1 to MariaDB. Its id is noted in all three, and in a file once it has been
// acknowledged.
[[noreturn]] void transfer_for_ever(Manager& manager, const fs::path& directory, const std::string& host,
                                    int account) {
  std::random_device random;
  for (std::ofstream acknowledged(directory / (host + ".done"), std::ios::app);;
       std::this_thread::sleep_for(10ms)) {
    const std::int64_t id = (std::int64_t{random()} << 24U) ^ random();
    try {
      Transaction transaction = manager.begin();
      for (const auto& [resource, amount] : {std::pair{"bank", -2}, {"fees", 1}, {"mysql", 1}}) {
        transaction.execute(resource, Bank::deposit_sql(amount, account));
        transaction.execute(resource, "INSERT INTO transfers VALUES (:id)", {{"id", id}});
      }
      transaction.commit();
      acknowledged << std::to_string(id) + "\n" << std::flush;
    } catch (const Error& error) {
      std::cerr << error.what() << '\n';
    }
  }
}

// As a supervisor would. On a busy machine the log's server can miss the short limit for a connection.
Manager start_manager(const fs::path& configuration) {
  for (;; std::this_thread::sleep_for(100ms)) {
    try {
      return Manager(configuration);
    } catch (const Error& error) {
      std::cerr << error.what() << '\n';
    }
  }
}

// The directory, the host's name and its number.
const Role application_role("application", [](const Words& arguments) {
  const fs::path directory = arguments.at(0);
  Manager manager = start_manager(directory / "cluster.toml");
  std::vector<std::jthread> threads;
  threads.reserve(4);
  for (int thread = 0; thread < 4; ++thread)
    threads.emplace_back(transfer_for_ever, std::ref(manager), directory, arguments.at(1),
                         (4 * std::stoi(arguments.at(2))) + thread + 1);
});

std::set<std::string> lines_of(const std::string& text) {
  std::istringstream in(text);
  return {std::istream_iterator<std::string>(in), {}};
}

std::set<std::string> first_column(const Client& client, const std::string& sql) {
  std::set<std::string> values;
  for (const auto& row : client.query(sql)) values.insert(row.at(0));
  return values;
}

class Cluster {
 public:
  Cluster() {
    for (const std::string database : {"bank", "fees"}) {
      postgres.connect().query("CREATE DATABASE " + database);
      postgres.connect(database).query(
          "CREATE TABLE transfers (id BIGINT PRIMARY KEY); CREATE TABLE accounts (id INT PRIMARY KEY, "
          "balance BIGINT); "
          "INSERT INTO accounts SELECT generate_series(1, 64), 100");
    }
    const auto config =
        bank_.scratch().write("cluster.toml",
                              "name = 'cluster'\n[log]\nresource = 'bank'\n[timeouts]\ntransaction = "
                              "'3s'\nlock = '1s'\nserver = '2s'\ndelivery = '500ms'\n" +
                                  Bank::resource("bank", postgres.inner_url("bank")) +
                                  Bank::resource("fees", postgres.inner_url("fees")) +
                                  Bank::resource("mysql", site->route("", bank_[Engine::mysql])));
    for (const std::string& host : daemons) site->add(host, {"daemon", "--config", config}, FLEXTX_CLI);
    for (std::size_t i = 0; i < applications.size(); ++i)
      site->add(applications[i],
                application_role.command({bank_.scratch().path(), applications[i], std::to_string(i)}));
    for (const std::string& host : daemons + applications) site->start(host);
  }

  // Each has had ten more transfers acknowledged.
  bool make_progress(const Words& hosts) const {
    return std::ranges::all_of(hosts, [&](const std::string& host) {
      const std::size_t before = acknowledged(host).size();
      return eventually([&] { return acknowledged(host).size() >= before + 10; });
    });
  }

  bool has_runs(std::ptrdiff_t count) const {
    const Client log = postgres.connect("bank");
    return eventually(
        [&] { return log.number("SELECT COUNT(*) FROM flextx_runs WHERE seized = 0") == count; });
  }

  // Until flextx has given up some waits, after which the primary shows commits that the standby lacks.
  bool lose_standby() const {
    postgres.lose_standby();
    const Client primary = postgres.connect();
    std::set<std::string> seen;
    return eventually([&] {
      const std::set<std::string> waiting =
          first_column(primary,
                       "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND NOT "
                       "EXISTS (SELECT FROM pg_stat_replication)");
      seen.insert(waiting.begin(), waiting.end());
      return seen.size() > waiting.size();
    });
  }

  // With the applications gone, it is the daemons that have to finish.
  void audit(const Words& survivors) {
    for (const std::string& host : survivors) site->kill(host);
    const Database& mysql = bank_[Engine::mysql];
    const Client bank = postgres.connect("bank");
    const Client fees = postgres.connect("fees");
    CHECK(has_runs(std::ssize(daemons)));
    REQUIRE(eventually(
        [&] { return bank.query("SELECT gid FROM pg_prepared_xacts").empty() && mysql.prepared().empty(); }));
    CHECK(eventually([&] {
      return bank.query("SELECT id FROM flextx_log WHERE id NOT LIKE '%/origin/%'") ==
             Rows{{"cluster/identity/"}};
    }));

    const std::set<std::string> kept = first_column(bank, "SELECT id FROM transfers");
    CHECK((first_column(mysql.connect(), "SELECT id FROM transfers") == kept));
    CHECK((first_column(fees, "SELECT id FROM transfers") == kept));
    for (const std::string& host : applications) CHECK(std::ranges::includes(kept, acknowledged(host)));
    const std::string gain = "SELECT SUM(balance) - 6400 FROM accounts";
    CHECK(bank.number(gain) == -2 * std::ssize(kept));
    CHECK(fees.number(gain) == std::ssize(kept));
    CHECK(mysql.number(gain) == std::ssize(kept));
  }

 private:
  std::set<std::string> acknowledged(const std::string& host) const {
    const std::string text = read_file(bank_.scratch() / (host + ".done"));
    return lines_of(text.substr(0, text.rfind('\n') + 1));
  }

  Bank bank_{{Engine::mysql}};

 public:
  PostgresPair postgres;
  const std::unique_ptr<Site> site = make_site(bank_);
};

TEST_CASE(
    "in containers a cluster keeps its totals through a lost host and a pause and a partition and a "
    "failover") {
  Cluster cluster;
  const Words survivors{"app-2", "app-3"};
  REQUIRE(cluster.make_progress(applications));

  cluster.site->cut("app-1");
  cluster.site->kill("app-1");
  CHECK(cluster.has_runs(4));
  REQUIRE(cluster.make_progress(survivors));

  cluster.site->signal("app-2", SIGSTOP);
  CHECK(cluster.has_runs(3));
  cluster.site->signal("app-2", SIGCONT);
  REQUIRE(cluster.make_progress(survivors));

  cluster.site->cut("app-3");
  CHECK(cluster.has_runs(3));
  cluster.site->mend("app-3");
  REQUIRE(cluster.make_progress(survivors));

  CHECK(cluster.lose_standby());
  cluster.postgres.fail_over();
  REQUIRE(cluster.make_progress(survivors));
  cluster.audit(survivors);
}

}  // namespace
}  // namespace flextx::test
