// Today's programs beside those of release 1.0, on real servers. ./dev compat builds the release and runs
// these.
#include "tests/compat/crashes.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

using enum Engine;

const std::vector<Layout> layouts{
    {{postgres, mysql, sqlite}},
    {{postgres, mysql, sqlite}, true},
    {{mysql, postgres, sqlite}, true},
    {{sqlite, postgres, mysql}, true},
    {{sqlite, postgres, mysql}, false, true},
    {{postgres, sqlite, mysql}, true, true},
};

// One of them is the release, and the other today's.
std::pair<Version, Version> mixed(bool release_is_first) {
  if (release_is_first) return {Version::release(), Version::today()};
  return {Version::today(), Version::release()};
}

TEST_CASE("each version finishes what the other left unfinished", "[.][release]") {
  const Crash crash = GENERATE(from_range(all_crashes()));
  const Layout layout = GENERATE(from_range(layouts));
  if (layout.is_logical && !crash.allows_logical) return;
  const auto [crashing, finishing] = mixed(GENERATE(true, false));
  CAPTURE(crash, layout, crashing);
  const Scratch scratch;
  Crash::Scene scene(scratch.path(), layout);
  crash.cause(scene, crashing);
  crash.finish(scene, finishing);
}

TEST_CASE("a binary of release 1.0 recovers and commits with today's library", "[.][release]") {
  const Layout layout = GENERATE(from_range(layouts));
  CAPTURE(layout);
  const Version upgraded = Version::upgraded();
  const Variable libraries("LD_LIBRARY_PATH", upgraded.libraries);
  REQUIRE_THAT(run({"ldd", upgraded.teller}).output, has(upgraded.libraries / "libflextx.so"));

  const Scratch scratch;
  const Service shop(scratch.path(), "shop", layout);
  REQUIRE(run(shop.teller(Version::release(), {"deposit", "1"}, "commit")).status == killed);
  const Ran ran = run(shop.teller(upgraded, {"deposit", "3"}));
  INFO(ran.errors);
  CHECK(ran.status == 0);
  CHECK(shop.balances() == shop.everywhere(Service::opening_balance + 4));
}

TEST_CASE("processes of both versions share a log and recover for each other", "[.][release]") {
  const Layout layout = GENERATE(from_range(layouts));
  const auto [staying, dying] = mixed(GENERATE(true, false));
  CAPTURE(layout, staying);
  const Scratch scratch;
  const Service shop(scratch.path(), "shop", layout);
  const auto reaches = [&](std::int64_t deposits) {
    return eventually(
        [&] { return shop.balances() == shop.everywhere(Service::opening_balance + deposits); });
  };
  Process survivor(shop.teller(staying, {"stay"}));
  REQUIRE(reaches(1));

  Process one(shop.teller(staying, {"deposit", "30"}));
  Process other(shop.teller(dying, {"deposit", "30"}));
  const std::pair statuses{one.wait(), other.wait()};
  INFO(one.errors() << other.errors());
  REQUIRE(statuses == std::pair{0, 0});
  CHECK(reaches(61));

  REQUIRE(run(shop.teller(dying, {"deposit", "1"}, "commit")).status == killed);
  CHECK(reaches(62));
  CHECK(survivor.is_running());
}

TEST_CASE("a snapshot beside a writer of release 1.0 is exact, or is refused", "[.][release]") {
  const Layout layout = GENERATE(from_range(layouts));
  CAPTURE(layout);
  const Scratch scratch;
  const Service shop(scratch.path(), "shop", layout);
  Process writer(shop.teller(Version::release(), {"deposit", "1000000"}));
  REQUIRE(eventually([&] { return shop.balances().front() > Service::opening_balance; }));
  const auto audit = [&](Engine one, Engine other) {
    Command arguments{"exec", "--isolation", "snapshot"};
    for (const Engine engine : {one, other}) {
      const auto place = std::ranges::find(layout.engines, engine) - layout.engines.begin();
      arguments.push_back(static_cast<char>('a' + place) +
                          std::string("=SELECT balance FROM accounts WHERE id = 1"));
    }
    return run(shop.cli(Version::today(), arguments));
  };
  CHECK_THAT(audit(postgres, sqlite).errors, has("release 1.0"));
  // Nothing holds it back from a log directory, so a snapshot has to find a pause between its decisions.
  for (int round = 0; round < 10; ++round) {
    const Ran ran = audit(postgres, mysql);
    INFO(ran.errors);
    if (ran.status != 0 && !layout.has_table_log) {
      CHECK_THAT(ran.errors, has("no consistent snapshot can be had"));
      break;
    }
    const std::string first_line = ran.output.substr(0, ran.output.find('\n') + 1);
    CHECK(ran.status == 0);
    CHECK(ran.output == first_line + first_line);
  }
  CHECK(writer.is_running());
}

TEST_CASE("release 1.0 leaves a plan that it cannot run, and today's finishes it", "[.][release]") {
  const std::string log = GENERATE("log.directory = 'log'\n", "log.resource = 'db'\n");
  CAPTURE(log);
  const Scratch scratch;
  const std::string config =
      scratch.write("flextx.toml", "name = 'shop'\nresources.db.url = 'sqlite:db'\n" + log);
  const std::string plan = scratch.write("plan.toml", R"toml(name = "fill"
    [[step]]
    name = "add"
    resource = "db"
    for_each = "ids"
    run = "INSERT INTO t VALUES (:ids)"
    compensate = "DELETE FROM t WHERE id = :ids")toml");
  const auto sum = [&] {
    return run_cli({"exec", "--config", config, "db=SELECT coalesce(sum(id), 0) FROM t"}).output;
  };
  REQUIRE(run_cli({"exec", "--config", config, "db=CREATE TABLE t (id)"}).status == 0);
  REQUIRE(run_cli({"run", "--config", config, plan, "--detach", "--list", "ids=1,2"}).status == 0);
  CHECK_THAT(run({Version::release().cli, "recover", "--config", config}).output, has("a newer flextx"));
  CHECK(sum() == "0\n");
  CHECK(run_cli({"recover", "--config", config}).status == 0);
  CHECK(sum() == "3\n");
}

TEST_CASE("either version can call the other", "[.][release]") {
  const auto [calling, called] = mixed(GENERATE(true, false));
  const std::string flags = GENERATE("0", "1");
  CAPTURE(calling, flags);
  const Scratch scratch;
  Crash::Scene scene(scratch.path(), layouts.front());
  make_peers(scene);
  Process callee(scene.bank.teller(called, {"serve"}));
  const Ran caller = run(scene.shop.teller(calling, {"call", "bank", flags}));
  INFO(caller.errors << callee.errors());
  REQUIRE(caller.status == 0);
  CHECK(callee.wait() == 0);
  for (const Service* service : {&scene.shop, &scene.bank})
    CHECK(service->balances() == service->everywhere(Service::opening_balance + 1));
}

}  // namespace
}  // namespace flextx::test
