// The bank as it would run in production: several hosts, a pooler, and a standby for each server.
#pragma once

#include <mutex>

#include "tests/faults/soak/deployment.hpp"
#include "tests/faults/soak/mysql_hosts.hpp"
#include "tests/faults/soak/pooler.hpp"

namespace flextx::test {

// While these live, a new Database is made on them instead of on the servers of scripts/servers.
struct Pairs {
  PostgresPair postgres;
  MysqlHosts mysql;
  Variable mysql_url{"FLEXTX_TEST_MYSQL_URL", mysql.url()};
  Variable postgres_url{"FLEXTX_TEST_POSTGRES_URL", postgres.url()};
};

// Pairs is a base so that it is made before the bank, and outlives it.
class ReplicatedServers final : private Pairs, public Deployment {
 public:
  explicit ReplicatedServers(const Protocols& protocols)
      : Deployment(protocols), pooler_(site(), bank().scratch(), postgres) {
    mysql.admit_to(bank()[Engine::mysql].name());
  }

  std::string description() const override {
    return "Three tellers and a daemon reach PostgreSQL through PgBouncer, and each server has a standby.";
  }
  Words tellers() const override { return {"teller-1", "teller-2", "teller-3"}; }
  Words daemons() const override { return {"daemon"}; }
  bool can_back_up() const override { return false; }

  std::vector<Fault> deck(std::mt19937& random) const override {
    using enum Fault::Kind;
    std::vector<Fault> faults;
    for (const std::string& teller : tellers()) faults.push_back({kill, teller});
    for (const Fault::Kind kind : {cut, pause, vanish}) faults.push_back({kind, tellers().at(random() % 3)});
    faults.push_back({std::array{kill, cut, pause}.at(random() % 3), daemons().front()});
    for (const Fault::Kind kind : {kill, cut, pause}) faults.push_back({kind, PoolerHost::host});
    for (const char* const database : {"postgres", "mysql"}) {
      for (const Fault::Kind kind : {cut, pause}) {
        for (const bool hits_standby : {false, true}) faults.push_back({kind, database, hits_standby});
      }
      for (const Fault::Kind kind :
           {fail_over_after_kill, fail_over_after_vanishing, fail_over_after_losing_standby})
        faults.push_back({kind, database});
    }
    for (const bool hits_standby : {false, true}) faults.push_back({kill, "postgres", hits_standby});
    return faults;
  }

  void inflict(const Fault& fault) override {
    if (fault.host == "postgres") return inflict_on_postgres(fault);
    if (fault.host == "mysql") return mysql.inflict(fault);
    if (fault.host != PoolerHost::host) return strike(fault.host, fault);
    const std::scoped_lock lock(pooler_mutex_);
    strike(fault.host, fault);
  }

 private:
  std::string address_lines(const std::string& host, const Database& database) override {
    if (database.engine() == Engine::sqlite) return url_line(site().route(host, database));
    if (database.engine() == Engine::mysql) return url_line(mysql.inner_url(database.name()));
    // The log needs the direct way, and so do the snapshots.
    return url_line(PoolerHost::url(database.name())) + "pooler = \"transaction\"\n" + "direct_" +
           url_line(postgres.inner_url(database.name()));
  }

  // A pair is whole again before its next fault, since no promise covers the loss of both copies.
  void inflict_on_postgres(const Fault& fault) {
    using enum Fault::Kind;
    if (fault.kind == kill || fault.kind == cut || fault.kind == pause) {
      strike(fault.hits_standby ? postgres.standby() : postgres.primary(), fault);
      return postgres.await_standby();
    }
    const bool loses_standby = fault.kind == fail_over_after_losing_standby;
    if (loses_standby) site().cut(postgres.standby());
    if (fault.kind == fail_over_after_vanishing) site().cut(postgres.primary());
    std::this_thread::sleep_for(fault.length);
    site().kill(postgres.primary());
    if (loses_standby) site().mend(postgres.standby());
    postgres.fail_over();
    const std::scoped_lock lock(pooler_mutex_);
    pooler_.follow_primary();
  }

  PoolerHost pooler_;
  std::mutex pooler_mutex_;  // it can be told of a failover only while it runs
};

}  // namespace flextx::test
