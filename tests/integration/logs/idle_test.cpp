// What an idle process asks of a table log, and what it still notices.
#include "tests/integration/logs/shop.hpp"
#include "tests/support/manual_clock.hpp"
#include "tm/engine/engine.hpp"
#include "tm/engine/patrol.hpp"
#include "tm/log/table_log.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

tm::TableLog::Options log_options(const Bank& bank) {
  const tm::Settings settings = api::load_config(bank.config());
  return {*settings.log_host(), settings.limits, settings.name};
}

TEST_CASE("a heartbeat is one statement, and an idle process leaves most of them out") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  Bank bank({host}, "", {host});
  tm::TableLog other(base::system_clock(), log_options(bank));
  other.begin_incarnation();
  std::atomic<int> requests = 0;
  const Proxy proxy(host, [&](const std::string& /*request*/) {
    ++requests;
    return Proxy::Action::pass;
  });
  bank.configure(Bank::resource(to_string(host), bank[host].url_at(proxy.port())));
  ManualClock clock;
  tm::TableLog log(clock, log_options(bank));
  log.begin_incarnation();
  const auto cost_of_beat = [&] {
    requests = 0;
    CHECK_FALSE(log.keep_alive());
    return requests.load();
  };
  cost_of_beat();
  CHECK(cost_of_beat() == 0);
  clock.sleep(tm::Heartbeat::idle_interval);
  CHECK(cost_of_beat() == 1);
  CHECK(log.seen_alive() == std::set{log.incarnation(), other.incarnation()});
  log.require_incarnation(log.incarnation());
  CHECK(cost_of_beat() == 1);
  CHECK(cost_of_beat() == 0);
  clock.sleep(2 * tm::Heartbeat::idle_interval);
  CHECK_FALSE(log.seen_alive());
}

TEST_CASE("a heartbeat tells once of a death when the grace is over, and of a journal without an owner") {
  const Engine host = GENERATE(from_range(all_engines));
  CAPTURE(host);
  const Bank bank({host}, "", {host});
  const tm::TableLog::Options options = log_options(bank);
  ManualClock clock;
  tm::TableLog log(clock, options);
  log.begin_incarnation();
  const auto has_news_after = [&](base::Duration time) {
    clock.sleep(time);
    return log.keep_alive();
  };
  tm::LogDatabase database(options.resource, options.limits, options.manager, tm::random_uuid());
  std::optional<tm::LivenessLock> mortal(std::in_place, database, clock, tm::random_uuid, [] {});
  const tm::Uuid incarnation = mortal->incarnation();
  mortal->require(incarnation);
  CHECK_FALSE(has_news_after({}));
  mortal.reset();
  REQUIRE(eventually([&] { return !database.is_held(incarnation); }));
  CHECK_FALSE(has_news_after(tm::Heartbeat::idle_interval));
  CHECK_FALSE(has_news_after(options.grace - base::Duration(1)));
  CHECK(has_news_after(base::Duration(1)));
  CHECK(log.dead_incarnations() == std::vector{incarnation});
  CHECK_FALSE(has_news_after(tm::Heartbeat::idle_interval));

  {
    tm::TableLog owner(base::system_clock(), options);
    const auto journal = owner.plans().journal(tm::PlanStore::JournalKind::code);
    journal->sync(journal->put({owner.incarnation(), 1}, {{0, "plan"}}));
    CHECK_FALSE(has_news_after(tm::Heartbeat::idle_interval));
  }
  CHECK(has_news_after(tm::Heartbeat::idle_interval));
  CHECK_FALSE(has_news_after(tm::Heartbeat::idle_interval));
}

TEST_CASE("an idle process takes its lock again at the first heartbeat after its connection has ended") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  const Bank bank({host}, "", {host});
  const tm::TableLog::Options options = log_options(bank);
  ManualClock clock;
  tm::TableLog log(clock, options);
  log.begin_incarnation();
  const tm::Uuid incarnation = log.incarnation();
  log.keep_alive();
  restart_server(host);
  CHECK(eventually([&] { return log.keep_alive(); }));
  CHECK(log.incarnation() == incarnation);
  CHECK(tm::LogDatabase(options.resource, options.limits, options.manager, tm::random_uuid())
            .is_held(incarnation));
}

TEST_CASE("a heartbeat gives up the lock on a server that has become read-only") {
  const Bank bank({Engine::mysql}, "", {Engine::mysql});
  ManualClock clock;
  tm::TableLog log(clock, log_options(bank));
  log.begin_incarnation();
  log.keep_alive();
  REQUIRE(log.seen_alive());
  const Setting demoted(Engine::mysql, "read_only", "1");
  clock.sleep(tm::Heartbeat::idle_interval);
  log.keep_alive();
  CHECK_FALSE(log.seen_alive());
}

TEST_CASE("a patrol calls for a pass when a branch has no live owner or the resources have changed") {
  const Engine host = GENERATE(from_range(both_servers));
  CAPTURE(host);
  Shop shop({host}, both_servers);
  tm::Engine engine(api::load_config(shop.bank.config()), base::no_diagnostics);
  tm::Coordinator& coordinator = engine.coordinator();
  CHECK_FALSE(tm::patrol_finds_work(coordinator, {}));

  Process program([&] {
    Manager manager;
    Transaction transaction = shop.deposit(manager);
    shop.fuse.set_hook([&](const HookedResource::Call& call) {
      return call.name == "prepare" && eventually([&] { return shop.bank.prepared_count() == 1; })
                 ? raise(SIGKILL)
                 : XA_OK;
    });
    transaction.commit();
    return 0;
  });
  REQUIRE(program.wait() == killed);
  const std::vector<tm::Uuid> owners = coordinator.log.other_incarnations();
  CHECK(tm::patrol_finds_work(coordinator, {}));
  CHECK_FALSE(tm::patrol_finds_work(coordinator, {owners.begin(), owners.end()}));
  REQUIRE(shop.recovers_fully());

  const Database tenant(Engine::postgres);
  Manager().add_resource("tenant", Configuration().set("url", tenant.url()));
  CHECK(tm::patrol_finds_work(coordinator, {}));
  CHECK_FALSE(tm::patrol_finds_work(coordinator, {}));
}

}  // namespace
}  // namespace flextx::test
