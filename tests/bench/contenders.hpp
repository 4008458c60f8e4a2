// Ways to make one transfer: an UPDATE on PostgreSQL and one on MariaDB, both durable.
#pragma once

#include <flextx/flextx.hpp>

#include "tests/bench/race.hpp"
#include "tests/support/bank.hpp"

namespace flextx::bench {

inline const std::string plain_commits = "two plain commits, not atomic";

// Throws unless it is TX_OK.
void require_ok(int result);

// tx_begin, the native handles, and tx_commit.
std::unique_ptr<Team> through_tx(const std::filesystem::path& config, int clients);
// Manager and execute().
std::unique_ptr<Team> through_manager(const std::filesystem::path& config, int clients);

// What the clients of a race do, if it is not a transfer of 1 on an account of their own.
struct Load {
  bool has_one_row = false;
  int one_failure_in = 0;  // zero for none
};

// Manager::commit(). A batch that fails finds too little money, or no account to pay it into.
std::unique_ptr<Team> through_batches(const std::filesystem::path& config, int clients,
                                      const BatchOptions& options, const Load& load = {});
// How many of those have failed, in all.
std::int64_t failed_batches();

// What a programmer would write with the client libraries alone. None of it can recover.
class ByHand {
 public:
  // With ports, it reaches PostgreSQL and MariaDB by way of those on loopback.
  ByHand(test::Bank& bank, int clients, const Load& load = {},
         std::optional<std::pair<unsigned, unsigned>> ports = {});

  // Each step in turn, and a synced log line before phase two.
  std::unique_ptr<Team> sequential();
  // Each step on both servers at once, XA END with XA PREPARE, and shared log syncs.
  std::unique_ptr<Team> parallel();
  // The decision is a row in PostgreSQL's commit.
  std::unique_ptr<Team> last_participant();
  // The statements are logged with shared syncs, and a marker goes with each commit.
  std::unique_ptr<Team> logical_log();
  // As the last participant, with all that a server can be sent at once. It visits the servers in turn, or
  // together.
  std::unique_ptr<Team> one_flight(bool together);
  // The same, and the transfers that wait for one in flight form the next.
  std::unique_ptr<Team> combined();
  std::unique_ptr<Team> not_atomic();
  std::unique_ptr<Team> autocommitted();

 private:
  class Connections;
  class SharedLog;
  class Combiner;

  std::unique_ptr<Team> team(const std::function<void(Connections&)>& transfer);

  test::Bank& bank_;
  const int clients_;
  std::vector<std::shared_ptr<Connections>> connections_;  // by client, for all the teams
};

// A program that reads a line with the clients and the seconds of each round, and answers with a line of the
// rate and the latencies.
std::unique_ptr<Team> in_process(std::vector<std::string> command);

// A Java process, which it warms up. It needs Debian's libbtm-java and the two JDBC drivers.
std::unique_ptr<Team> bitronix(test::Bank& bank, int clients, std::int64_t& transfers);

// Throws unless that many have gone from PostgreSQL to MariaDB, and nothing is left prepared.
void check_balances(test::Bank& bank, std::int64_t transfers);
void check_balances(test::Bank& bank, std::int64_t debits, std::int64_t credits);

}  // namespace flextx::bench
