// What each protocol costs, counted on the wire and at the log's file. docs/speed.md has the same table.
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <climits>

#include "tests/integration/logs/shop.hpp"
#include "tm/engine/engine.hpp"
#include "tm/recovery/recovery.hpp"
#include "tm/runtime/transaction.hpp"
#include "tx_api/config/config.hpp"

namespace {

thread_local int own_syncs = 0;

}  // namespace

// Stands between flextx and the C library, in this program alone.
extern "C" int fdatasync(int descriptor) {
  ++own_syncs;
  return static_cast<int>(syscall(SYS_fdatasync, descriptor));
}

namespace flextx::test {
namespace {

enum class Way { directory, table_beside, last_participant, logical };

struct Cost {
  int messages = 0;       // each request has one reply
  int forced_writes = 0;  // a server makes one for each PREPARE and each COMMIT

  bool operator==(const Cost&) const = default;
};

std::ostream& operator<<(std::ostream& out, const Cost& cost) {
  return out << cost.messages << " messages, " << cost.forced_writes << " forced writes";
}

// The engine is not started, so no thread of its own adds to the traffic.
Cost least_cost(Way way, int participants, const Cost& due) {
  std::atomic<int> requests = 0;
  std::atomic<int> forces = 0;
  const Proxy proxy(Engine::postgres, [&](const std::string& request) {
    ++requests;
    if (has("PREPARE TRANSACTION").match(request) || has("COMMIT").match(request)) ++forces;
    return Proxy::Action::pass;
  });
  const std::string host = way == Way::last_participant ? "r0" : "r" + std::to_string(participants);
  const bool has_table = way == Way::table_beside || way == Way::last_participant;
  std::string config =
      "name = 'cost'\n[log]\n" + (has_table ? "resource = '" + host + "'\n" : "directory = 'log'\n");
  std::deque<Database> databases;
  for (int i = 0; i < participants + (way == Way::table_beside ? 1 : 0); ++i) {
    databases.emplace_back(Engine::postgres).query("CREATE TABLE t (i INT)");
    config += Bank::resource("r" + std::to_string(i), databases.back().url_at(proxy.port()));
    if (way == Way::logical) config += "protocol = 'logical-log'\n";
  }
  const Scratch scratch;
  tm::Engine engine(api::load_config(scratch.write("flextx.toml", config)), base::no_diagnostics);
  tm::Coordinator& coordinator = engine.coordinator();
  coordinator.log.begin_incarnation();
  engine.recovery_pass();

  // The first commit also looks for flextx's tables, and a connection that has been idle is tested before
  // use. So the log's is used just before each commit, and a slow machine gets more rounds.
  Cost least{INT_MAX, INT_MAX};
  int rounds = 0;
  eventually([&] {
    tm::Transaction transaction(coordinator, {});
    for (int i = 0; i < participants; ++i) {
      const auto connection =
          coordinator.find("r" + std::to_string(i))->borrow(tm::Resource::Pool::application);
      transaction.enlist({&connection, 1});
      transaction.execute(*connection, "INSERT INTO t VALUES (1)", {});
    }
    coordinator.log.heuristics();
    requests = forces = own_syncs = 0;
    REQUIRE(transaction.commit().outcome == tm::Outcome::committed);
    least = {std::min(least.messages, 2 * requests), std::min(least.forced_writes, forces + own_syncs)};
    return ++rounds >= 10 && least == due;
  });
  return least;
}

TEST_CASE("each protocol sends the messages and forces the writes that it should") {
  const Way way = GENERATE(Way::directory, Way::table_beside, Way::last_participant, Way::logical);
  CHECK(least_cost(way, 1, {2, 1}) == Cost{2, 1});
  for (int n = 2; n <= 4; ++n) {
    CAPTURE(way, n);
    const std::map<Way, Cost> due{{Way::directory, {4 * n, (2 * n) + 1}},
                                  {Way::table_beside, {(4 * n) + 2, (2 * n) + 1}},
                                  {Way::last_participant, {(4 * n) - 2, (2 * n) - 1}},
                                  {Way::logical, {4 * n, n + 1}}};
    CHECK(least_cost(way, n, due.at(way)) == due.at(way));
  }
}

}  // namespace
}  // namespace flextx::test
