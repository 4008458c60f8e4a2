// What stops a log directory, what does not, and who is told.
#include <sys/resource.h>

#include "tests/integration/operations/desk.hpp"
#include "tests/integration/operations/failing_files.hpp"
#include "tm/engine/engine.hpp"
#include "tm/log/directory_log.hpp"
#include "tm/runtime/transaction.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

using tm::Durability;

tm::CommitRecord decision_number(std::uint64_t sequence) {
  return {sequence, {{"orders", "receipt"}, {"stock", ""}}};
}

// Its file is replaced every few decisions.
struct SmallLog {
  static tm::DirectoryLog::Options options(const base::Path& directory) {
    tm::DirectoryLog::Options small{directory, "shop"};
    small.file_capacity = 128;
    return small;
  }

  SmallLog() { log.begin_incarnation(); }

  Durability force(std::uint64_t sequence) {
    const Durability durability = log.force(log.incarnation(), decision_number(sequence)).durability;
    if (durability == Durability::durable) acknowledged.push_back(decision_number(sequence));
    return durability;
  }

  Scratch scratch;
  FailingFiles files;
  tm::DirectoryLog log{files, base::system_clock(), options(scratch.path())};
  tm::DirectoryLog observer{base::system_files(), base::system_clock(), options(scratch.path())};
  std::vector<tm::CommitRecord> acknowledged;
};

TEST_CASE("a log goes on after any failure but that of a sync and holds just what it acknowledged") {
  const int first = GENERATE(range(0, 24));
  const int count = GENERATE(1, 2, 9);
  CAPTURE(first, count);
  SmallLog small;
  int operations = 0;
  small.files.hook = [&](std::string_view operation) {
    if (operation.starts_with("sync")) return 0;
    const int number = operations++;
    return number >= first && number < first + count ? ENOSPC : 0;
  };
  std::vector<std::uint64_t> unknown;
  std::uint64_t sequence = 0;
  while (operations < first + count) {
    if (small.force(++sequence) == Durability::unknown) unknown.push_back(sequence);
    CHECK(small.observer.dead_incarnations().empty());
  }
  for (const std::uint64_t one : unknown)
    CHECK(small.log.settle({small.log.incarnation(), one}) == Durability::not_written);
  CHECK(small.observer.read(small.log.incarnation()) == small.acknowledged);
  CHECK(small.force(++sequence) == Durability::durable);
  CHECK(small.observer.read(small.log.incarnation()) == small.acknowledged);
  CHECK(small.observer.stopped_incarnations().empty());
}

TEST_CASE("a log goes on after the descriptors have run out at any point of a rollover") {
  const std::string_view point = GENERATE("open", "create", "rename", "sync the directory");
  CAPTURE(point);
  SmallLog small;
  rlimit usual{};
  REQUIRE(getrlimit(RLIMIT_NOFILE, &usual) == 0);
  small.files.hook = [&](std::string_view operation) {
    const rlimit none{0, usual.rlim_max};
    return operation == point ? setrlimit(RLIMIT_NOFILE, &none) : 0;
  };
  std::uint64_t sequence = 0;
  Durability durability = Durability::durable;
  while (durability == Durability::durable && sequence < 100) durability = small.force(++sequence);
  REQUIRE(setrlimit(RLIMIT_NOFILE, &usual) == 0);
  small.files.hook = [](std::string_view) { return 0; };
  CHECK(durability == Durability::not_written);
  CHECK(small.force(++sequence) == Durability::durable);
  CHECK(small.observer.read(small.log.incarnation()) == small.acknowledged);
}

// A program whose log can be made to fail.
struct FallibleProgram {
  FallibleProgram() { engine.begin_incarnation(); }

  tm::Outcome deposit() {
    tm::Transaction transaction(engine.coordinator(), {});
    for (tm::Resource& resource : engine.coordinator().resources.all()) {
      const auto connection = resource.borrow(tm::Resource::Pool::application);
      transaction.enlist({&connection, 1});
      transaction.execute(*connection, Bank::deposit_sql(5), {});
    }
    return transaction.commit().outcome;
  }

  FailingFiles files;
  tm::Engine engine{api::load_config(api::default_config_path()), base::no_diagnostics, files};
};

TEST_CASE("a decision whose write fails is rolled back as soon as the log can be written") {
  const Bank bank({Engine::postgres, Engine::sqlite}, "[timeouts]\ndelivery = '50ms'\n");
  const int failures = GENERATE(1, 1000);
  FallibleProgram program;
  int writes = 0;
  program.files.hook = [&](std::string_view operation) {
    return operation == "write" && writes++ < failures ? ENOSPC : 0;
  };
  CHECK(program.deposit() == (failures == 1 ? tm::Outcome::rolled_back : tm::Outcome::hazard));
  writes = failures;
  CHECK(eventually([&] { return !program.engine.recover().needs_attention(); }));
  CHECK(bank.prepared_count() == 0);
  CHECK(program.deposit() == tm::Outcome::committed);
  CHECK(bank.balances() == bank.everywhere(105));
}

TEST_CASE("a log that a failed sync has stopped is reported until its program ends") {
  const Bank bank({Engine::postgres, Engine::sqlite});
  {
    FallibleProgram program;
    program.files.hook = [](std::string_view operation) { return operation == "sync" ? EIO : 0; };
    CHECK(program.deposit() == tm::Outcome::hazard);
    program.files.hook = [](std::string_view) { return 0; };
    CHECK_FALSE(program.engine.coordinator().log.flush());
    const std::string stoppage = "process " + std::to_string(getpid()) + " can log no more commits";
    for (const char* command : {"recover", "list"}) {
      const Ran ran = run_cli({command});
      CHECK(ran.status == 3);
      CHECK_THAT(ran.output, has(stoppage) && has("Input/output error"));
    }
    CHECK(Daemon().comes_to_show("/healthz", stoppage));
  }
  CHECK(run_cli({"recover"}).status == 0);
  CHECK(bank.balances() == bank.everywhere(105));
  CHECK(bank.leftovers().empty());
}

TEST_CASE("a dead run that recovery has reduced costs later recoveries no sync") {
  SmallLog small;
  std::optional<tm::DirectoryLog> dying(std::in_place, small.files, base::system_clock(),
                                        SmallLog::options(small.scratch.path()));
  const tm::Uuid run = dying->incarnation();
  dying->begin_incarnation();
  dying->force(run, decision_number(1));
  dying.reset();
  const auto syncs_to_recover = [&](const tm::CommitRecord& left) {
    const int before = small.files.syncs();
    small.log.fence(run);
    small.log.retain(run, {left});
    return small.files.syncs() - before;
  };
  const tm::CommitRecord reduced{1, {{"orders", "receipt"}}, {}, {{"stock", tm::Outcome::committed}}};
  CHECK(syncs_to_recover(decision_number(1)) == 4);
  CHECK(syncs_to_recover(decision_number(1)) == 0);
  CHECK(syncs_to_recover(reduced) == 2);
  CHECK(syncs_to_recover(decision_number(1)) == 0);
  CHECK(small.observer.read(run) == std::vector{reduced});
}

}  // namespace
}  // namespace flextx::test
