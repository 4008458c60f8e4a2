// Recovery and the flextx program, after crashes at chosen steps.
#include <flextx/flextx.h>
#include <unistd.h>

#include <future>
#include <regex>

#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/hooked/resource.hpp"
#include "tests/support/process.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::test {
namespace {

namespace fs = std::filesystem;

// The fuse comes first, so that SQLite has not heard the decision when it blows.
struct CrashFixture {
  CrashFixture() { configure(); }

  void configure(const std::vector<Engine>& engines = all_engines) {
    std::string resources = HookedResource::config();
    for (const Engine engine : engines) resources += Bank::resource(to_string(engine), bank[engine].url());
    bank.configure(resources + "[timeouts]\ndelivery = \"1s\"\n");
  }

  void crash_at(const std::string& call) {
    Process program([&] {
      if (tx_open() != TX_OK || tx_begin() != TX_OK) return 1;
      bank.deposit(5);
      fuse.set_hook(HookedResource::die_at(call));
      return tx_commit();
    });
    REQUIRE(program.wait() == killed);
  }

  HookedResource fuse;
  Bank bank;
};

TEST_CASE_METHOD(CrashFixture, "tx_open commits what was decided and rolls back what was not") {
  const auto [step, balance] = GENERATE(table<std::string, int>({{"prepare", 100}, {"commit", 105}}));
  crash_at(step);
  CHECK(eventually([&] { return bank.prepared_count() > 0; }));
  REQUIRE(tx_open() == TX_OK);
  CHECK(bank[Engine::sqlite].number("SELECT balance FROM accounts WHERE id = 1") == balance);
  CHECK(eventually([&] { return bank.prepared_count() == 0 && bank.run_files() == 1; }));
  CHECK(bank.balances() == bank.everywhere(balance));
}

TEST_CASE_METHOD(CrashFixture,
                 "a running program recovers for one that dies and tells its diagnostics hook") {
  std::atomic<bool> told = false;
  flextx_set_diagnostics(
      [](const flextx_diagnostic* news, void* flag) {
        if (news->severity == FLEXTX_SEVERITY_INFO && std::string_view(news->event) == "recovered" &&
            *news->resource != '\0' && tm::parse_transaction_id(news->transaction))
          *static_cast<std::atomic<bool>*>(flag) = true;
      },
      &told);
  REQUIRE(tx_open() == TX_OK);
  crash_at("commit");
  CHECK(eventually([&] { return told && bank.balances() == bank.everywhere(105); }));
  flextx_set_diagnostics(nullptr, nullptr);
}

TEST_CASE_METHOD(CrashFixture, "recovery leaves the prepared branches of a live program alone") {
  Ran recovery{};
  fuse.set_hook([&](const HookedResource::Call& call) {
    if (call.name == "prepare" && eventually([&] { return bank.prepared_count() == 2; }))
      recovery = run_cli({"recover"});
    return XA_OK;
  });
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  CHECK(tx_commit() == TX_OK);
  CHECK_THAT(recovery.output, has("Committed 0 branches and rolled back 0"));
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE_METHOD(CrashFixture, "flextx recover keeps a decision that it cannot deliver and says why") {
  crash_at("commit");
  const std::string config = read_file(bank.config());
  const auto expect_attention = [&](const std::string& kind) {
    const Ran ran = run_cli({"recover", "--json"});
    CHECK(ran.status == 3);
    CHECK_THAT(ran.output, has("\"kind\":\"" + kind + "\"") && has("\"ok\":false"));
    CHECK(bank[Engine::sqlite].prepared().size() == 1);
  };

  SECTION("the resource is missing from the configuration") {
    configure({Engine::postgres, Engine::mysql});
    expect_attention("unknown_resource");
  }
  SECTION("the resource cannot be reached") {
    bank.scratch().write("flextx.toml", std::regex_replace(config, std::regex("data\\.db"), "none/data.db"));
    expect_attention("unreachable");
  }
  SECTION("the log has been lost") {
    bank.scratch().write("flextx.toml", std::regex_replace(config, std::regex("\"log\""), "\"new-log\""));
    expect_attention("unknown_log");
  }
  SECTION("the log is damaged") {
    const fs::path file = bank.run_paths().at(0);
    const std::string name = "log/" + file.filename().string();
    const std::string whole = read_file(file);
    bank.scratch().write(name, std::string(whole).replace(50, 2, "??"));
    expect_attention("log_failure");
    CHECK(run_cli({"doctor"}).status == 1);
    bank.scratch().write(name, whole);
  }
  SECTION("a manager of another name does not touch it") {
    bank.scratch().write("flextx.toml",
                         std::regex_replace(config, std::regex("^name = \""), "name = \"other"));
    CHECK(run_cli({"recover"}).status == 0);
    CHECK(bank[Engine::sqlite].prepared().size() == 1);
  }

  bank.scratch().write("flextx.toml", config);
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE_METHOD(CrashFixture, "a program with a copy of the log leaves the original's branches alone") {
  REQUIRE(run_cli({"init"}).status == 0);
  const Scratch other_host;
  fs::copy(bank.scratch().path(), other_host.path(), fs::copy_options::recursive);
  crash_at("commit");
  const Ran ran = run_cli({"recover", "--json", "--config", other_host / "flextx.toml"});
  CHECK(ran.status == 3);
  CHECK_THAT(ran.output, has("unknown_log"));
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE_METHOD(CrashFixture, "only flextx recover presumes abort from a log that was copied") {
  crash_at("prepare");
  REQUIRE(eventually([&] { return bank.prepared_count() == 2; }));
  fs::rename(bank.log_directory(), bank.scratch() / "original");
  fs::copy(bank.scratch() / "original", bank.log_directory());
  CHECK(tx_open() == TX_OK);
  CHECK(tx_close() == TX_OK);
  CHECK(bank.prepared_count() == 2);
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.prepared_count() == 0);
  CHECK(bank.run_files() == 0);
}

TEST_CASE_METHOD(CrashFixture, "a heuristic outcome needs attention until it is forgotten") {
  fuse.set_hook([](const HookedResource::Call& call) { return call.name == "commit" ? XA_HEURRB : XA_OK; });
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  bank.deposit(5);
  CHECK(tx_commit() == TX_MIXED);
  const std::string error = flextx_last_error();
  const std::string id = error.substr(error.rfind(' ') + 1);

  const Ran before = run_cli({"recover"});
  CHECK(before.status == 3);
  CHECK_THAT(before.output, has("hooked: ") && has("flextx forget " + id));
  CHECK(run_cli({"forget", id}).status == 0);
  CHECK(run_cli({"forget", id}).status == 2);
  CHECK(run_cli({"recover"}).status == 0);
}

}  // namespace
}  // namespace flextx::test
