// PostgreSQL loses its synchronous standby at one step of a transfer. The primary goes on to show what the
// standby lacks, and recovery runs. Then the primary is lost too, and the standby takes its place.
#include <flextx/flextx.hpp>
#include <iostream>
#include <set>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/proxy.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {
namespace {

// A primary and its standby in one container, which can be made anew in a moment.
class ReplicatedPostgres {
 public:
  ReplicatedPostgres() {
    docker({"run", "--detach", "--init", "--name", container_, "--network", network_, "--tmpfs", "/tmp",
            "--publish", "127.0.0.1::5432", "--publish", "127.0.0.1::5433",
            required_variable("FLEXTX_TEST_SERVERS_IMAGE"), "sleep", "infinity"});
    shell(R"(
      echo throwaway >password
      initdb -D empty --no-sync --wal-segsize=1 --locale=C --auth=scram-sha-256 -U flextx --pwfile=password
      echo 'host all all all scram-sha-256' >>empty/pg_hba.conf
      printf '%s\n' "listen_addresses = '*'" "unix_socket_directories = ''" 'max_prepared_transactions = 10' \
        'shared_buffers = 8MB' 'dynamic_shared_memory_type = mmap' >>empty/postgresql.conf)");
  }
  ~ReplicatedPostgres() { run({"docker", "rm", "--force", container_}); }

  // Both are running and empty afterwards.
  void renew() const {
    shell(R"(
      for server in standby primary; do
        if [ -f $server/postmaster.pid ]; then pg_ctl stop -D $server -m immediate; fi
        rm -rf $server && cp -a empty $server
      done
      echo "synchronous_standby_names = '*'" >>primary/postgresql.conf
      echo "primary_conninfo = 'host=127.0.0.1 user=flextx password=throwaway'" >>standby/postgresql.conf
      touch standby/standby.signal
      pg_ctl start -D primary -l primary/log
      pg_ctl start -D standby -l standby/log -o '-p 5433')");
    REQUIRE(eventually(
        [&] { return primary().query("SELECT sync_state FROM pg_stat_replication") == Rows{{"sync"}}; }));
  }

  unsigned primary_port() const { return port(primary_port_, "5432"); }
  unsigned standby_port() const { return port(standby_port_, "5433"); }
  static std::string url(const std::vector<unsigned>& ports) {
    std::string hosts;
    for (const unsigned port : ports)
      hosts += (hosts.empty() ? "127.0.0.1:" : ",127.0.0.1:") + std::to_string(port);
    return "postgresql://flextx:throwaway@" + hosts + "/postgres";
  }
  Client primary() const { return {Engine::postgres, url({primary_port()})}; }
  Client standby() const { return {Engine::postgres, url({standby_port()})}; }

  void lose_standby() const {
    const Client follower = standby();
    follower.query("ALTER SYSTEM SET primary_conninfo = ''");
    follower.query("SELECT pg_reload_conf()");
    eventually([leader = primary()] { return leader.query("SELECT 1 FROM pg_stat_replication").empty(); });
  }

  void fail_over() const {
    shell("pg_ctl stop -D primary -m immediate");
    REQUIRE(standby().query("SELECT pg_promote()") == Rows{{"t"}});
  }

 private:
  void shell(const std::string& script) const {
    docker({"exec", "--workdir", "/tmp", container_, "sh", "-ec", script});
  }

  unsigned port(unsigned& known, const char* inner) const {
    if (known != 0) return known;
    const std::string place = docker({"port", container_, inner});
    return known = static_cast<unsigned>(std::stoul(place.substr(place.find(':') + 1)));
  }

  const std::string network_ = required_variable("FLEXTX_TEST_NETWORK");
  const std::string container_ = network_ + "-replicated";
  mutable unsigned primary_port_ = 0;
  mutable unsigned standby_port_ = 0;
};

enum class Work { transfer, lone_commit, saga, held_step };

struct Shape {
  const char* name;
  Work work;
  Protocols protocols;
};

const Shape two_phases{"two phases", Work::transfer, {}};
const Shape one_phase{"one phase", Work::lone_commit, {}};
const Shape last_participant{"the log in PostgreSQL", Work::transfer, {Engine::postgres}};
const Shape logical_branch{"the logical log", Work::transfer, {std::nullopt, {Engine::postgres}}};
const Shape saga{"a saga", Work::saga, {}};
const Shape log_elsewhere{"the log in MySQL", Work::transfer, {Engine::mysql}};
const Shape held_step{"a held step with the log in PostgreSQL", Work::held_step, {Engine::postgres}};

// The standby is lost just before the primary gets that request.
struct Moment {
  const char* text;
  int occurrence;
};

enum class Waits { are_cancelled, time_out };

bool run_plan(Manager& manager, Work work) {
  Step debit = Step("debit").resource("postgres").run(Bank::deposit_sql(-5));
  if (work == Work::saga) debit.compensate(Bank::deposit_sql(5));
  const Step credit = Step("credit")
                          .resource("mysql")
                          .after_success("debit")
                          .run(Bank::deposit_sql(5))
                          .compensate(Bank::deposit_sql(-5));
  return manager.run(PlanBuilder("transfer").add(debit).add(credit).build()).committed();
}

// Moves 5 from PostgreSQL to MySQL, and prints what it is told. The argument is a Work.
const Role teller_role("teller", [](const Words& arguments) {
  const auto work = static_cast<Work>(std::stoi(arguments.at(0)));
  try {
    Manager manager;
    if (work == Work::saga || work == Work::held_step) {
      std::cout << (run_plan(manager, work) ? "committed" : "rolled back") << std::flush;
      return;
    }
    Transaction transaction = manager.begin();
    transaction.execute("postgres", Bank::deposit_sql(-5));
    if (work == Work::transfer) transaction.execute("mysql", Bank::deposit_sql(5));
    transaction.commit();
    std::cout << "committed" << std::flush;
  } catch (const RolledBack&) {
    std::cout << "rolled back";
  } catch (const Error& error) {
    std::cerr << error.what() << '\n';
  }
});

// Lets a process go on without the standby until it ends, or is seen to be trying again and again.
void let_run(Process& process, const Client& primary, Waits waits) {
  // A wait for a standby that is still there is left alone. To cancel it would abort the transfer too early.
  const std::string waiters = std::string("SELECT pid || ' ' || query_start") +
                              (waits == Waits::are_cancelled ? ", pg_cancel_backend(pid)" : "") +
                              " FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
                              " AND NOT EXISTS (SELECT FROM pg_stat_replication)";
  const std::size_t enough = waits == Waits::are_cancelled ? 12 : 4;
  std::set<std::string> seen;
  eventually(
      [&] {
        for (const auto& row : primary.query(waiters)) seen.insert(row.front());
        return !process.is_running() || seen.size() >= enough;
      },
      20s);
  process.kill();
  primary.query("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
}

// False if that moment never came, so that the standby was lost only after the transfer.
bool lose_both(const ReplicatedPostgres& servers, const Shape& shape, const Moment& moment, Waits waits) {
  CAPTURE(shape.name, moment.text, moment.occurrence, waits);
  servers.renew();
  servers.primary().query(
      "CREATE TABLE accounts (id INT PRIMARY KEY, balance BIGINT); INSERT INTO accounts VALUES (1, 100)");
  std::atomic<int> left = moment.occurrence;
  std::optional<Proxy> way_to_primary(std::in_place, servers.primary_port(), [&](const std::string& request) {
    if (request.find(moment.text) != std::string::npos && --left == 0) servers.lose_standby();
    return Proxy::Action::pass;
  });
  Bank bank({Engine::mysql}, "", shape.protocols);
  bank.configure(
      Bank::resource("postgres", ReplicatedPostgres::url({way_to_primary->port(), servers.standby_port()}) +
                                     "?target_session_attrs=read-write") +
      (shape.protocols.is_logical(Engine::postgres) ? "protocol = 'logical-log'\n" : "") +
      Bank::resource("mysql", bank[Engine::mysql].url()) + "[timeouts]\nlock = '1s'\ndelivery = '100ms'\n" +
      (waits == Waits::time_out ? "server = '2s'\n" : ""));

  Process teller(Words{std::filesystem::canonical("/proc/self/exe")} +
                 teller_role.command({std::to_string(static_cast<int>(shape.work))}));
  let_run(teller, servers.primary(), waits);
  const bool has_come = left.exchange(0) <= 0;
  if (!has_come) servers.lose_standby();
  Process recovery(Words{FLEXTX_CLI, "recover"});
  let_run(recovery, servers.primary(), waits);
  way_to_primary.reset();
  servers.fail_over();

  const std::string told = teller.output();
  CAPTURE(told, teller.errors(), recovery.output());
  const Client promoted = servers.standby();
  Ran last{};
  const bool is_settled = eventually([&] {
    last = run_cli({"recover"});
    return last.status == 0 && promoted.query("SELECT gid FROM pg_prepared_xacts").empty() &&
           bank.prepared_count() == 0;
  });
  CAPTURE(last.output, last.errors);
  CHECK(is_settled);
  const std::int64_t taken = 100 - promoted.number("SELECT balance FROM accounts");
  CHECK((taken == 0 || taken == 5));
  if (!told.empty()) CHECK(taken == (told == "committed" ? 5 : 0));
  if (shape.work != Work::lone_commit) CHECK(bank.balances().front() == 100 + taken);
  return has_come;
}

void lose_both_at_each_step(Waits waits) {
  const ReplicatedPostgres servers;
  for (const Shape& shape :
       {two_phases, one_phase, last_participant, log_elsewhere, logical_branch, saga, held_step}) {
    int moments = 0;
    for (const char* const text : {"PREPARE TRANSACTION", "COMMIT"}) {
      for (int occurrence = 1; lose_both(servers, shape, {text, occurrence}, waits); ++occurrence) ++moments;
    }
    CHECK(moments > 0);
    std::cout << "With " << shape.name << ", the standby was lost at " << moments << " moments\n"
              << std::flush;
  }
}

TEST_CASE(
    "in containers a transfer stays whole when the standby is lost at a commit and the primary after it") {
  const ReplicatedPostgres servers;
  CHECK(lose_both(servers, two_phases, {"PREPARE TRANSACTION", 1}, Waits::are_cancelled));
  CHECK(lose_both(servers, two_phases, {"COMMIT PREPARED", 1}, Waits::are_cancelled));
  CHECK(lose_both(servers, last_participant, {"/decision/", 1}, Waits::are_cancelled));
  CHECK(lose_both(servers, logical_branch, {"COMMIT", 2}, Waits::are_cancelled));
  CHECK(lose_both(servers, saga, {"COMMIT", 1}, Waits::are_cancelled));
}

TEST_CASE("in containers it stays whole at each step of each protocol when waits are cancelled", "[.]") {
  lose_both_at_each_step(Waits::are_cancelled);
}

TEST_CASE("in containers it stays whole at each step of each protocol when waits time out", "[.]") {
  lose_both_at_each_step(Waits::time_out);
}

}  // namespace
}  // namespace flextx::test
