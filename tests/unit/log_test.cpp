#include <future>

#include "tests/support/catch.hpp"
#include "tests/support/scratch.hpp"
#include "tm/log/directory_log.hpp"

namespace flextx::tm {
namespace {

using test::has;
using CommitRecords = std::vector<CommitRecord>;

CommitRecord commit_record(std::uint64_t sequence) {
  return {sequence, {{"orders", "receipt"}, {"stock", ""}}};
}

struct LogFixture {
  std::unique_ptr<DirectoryLog> open(const std::string& manager = "shop") const {
    DirectoryLog::Options options{scratch / "log", manager};
    options.file_capacity = 4096;
    auto log = std::make_unique<DirectoryLog>(base::system_files(), base::system_clock(), options);
    log->begin_incarnation();
    return log;
  }

  // Returns the run.
  Uuid leave_decisions(std::uint64_t count) const {
    const auto log = open();
    for (std::uint64_t sequence = 1; sequence <= count; ++sequence)
      log->force(log->incarnation(), commit_record(sequence));
    return log->incarnation();
  }

  static std::string file_of(const Uuid& run) { return "log/shop." + to_text(run) + ".log"; }

  test::Scratch scratch;
};

TEST_CASE_METHOD(LogFixture, "a run is dead only when it has ended and retired only when it leaves nothing") {
  const auto observer = open();
  auto log = open();
  const Uuid run = log->incarnation();
  CHECK(log->id() == observer->id());
  REQUIRE(log->force(log->incarnation(), commit_record(1)).durability == Durability::durable);
  log->force(log->incarnation(), commit_record(2));
  log->drop({log->incarnation(), 1});
  CHECK(observer->dead_incarnations().empty());

  log.reset();
  CHECK(observer->dead_incarnations() == std::vector{run});
  CHECK(open("another")->dead_incarnations().empty());
  CHECK(observer->read(run) == CommitRecords{commit_record(2)});
  CHECK_FALSE(observer->is_retired(run));
  observer->retain(run, {});
  CHECK(observer->is_retired(run));
}

TEST_CASE_METHOD(LogFixture, "the log keeps its size and its unfinished decisions through compactions") {
  const auto observer = open();
  auto log = open();
  const Uuid run = log->incarnation();
  CommitRecords unfinished;
  std::vector<std::future<void>> threads;
  for (std::uint64_t first = 1000; first <= 4000; first += 1000) {
    unfinished.push_back(commit_record(first));
    threads.push_back(std::async(std::launch::async, [&log, first] {
      for (std::uint64_t sequence = first; sequence < first + 300; ++sequence) {
        if (log->force(log->incarnation(), commit_record(sequence)).durability == Durability::durable &&
            sequence != first)
          log->drop({log->incarnation(), sequence});
      }
    }));
  }
  for (auto& thread : threads) {
    while (thread.wait_for(std::chrono::milliseconds(1)) != std::future_status::ready)
      REQUIRE(observer->dead_incarnations().empty());
  }
  log.reset();
  CHECK(std::filesystem::file_size(scratch / file_of(run)) == 4096);
  CHECK(observer->read(run) == unfinished);
}

TEST_CASE_METHOD(LogFixture, "a changed byte in the last frame is a torn tail and one before it is damage") {
  const Uuid run = leave_decisions(3);
  const std::string whole = test::read_file(scratch / file_of(run));
  const std::size_t last_frame = whole.rfind("\xF7TXF");
  const auto log = open();
  for (std::size_t at = 0; at < last_frame + 30; ++at) {
    CAPTURE(at);
    std::string changed = whole;
    changed[at] ^= 0x10;
    scratch.write(file_of(run), changed);
    if (at < last_frame) {
      REQUIRE_THROWS_WITH(log->read(run), has(file_of(run)) && has("restore it"));
    } else {
      REQUIRE(log->read(run) == CommitRecords{commit_record(1), commit_record(2)});
    }
  }
}

TEST_CASE_METHOD(LogFixture, "a log that is replaced under a running program is not taken for an empty one") {
  const Uuid run = leave_decisions(1);
  const auto log = open();
  std::filesystem::rename(scratch / "log", scratch / "moved");
  CHECK(open()->id() != log->id());
  CHECK_THROWS_WITH(log->is_retired(run), has("removed or replaced"));
}

TEST_CASE_METHOD(LogFixture, "a run whose file is deleted writes its decisions again and takes no new one") {
  const auto observer = open();
  auto log = open();
  const Uuid run = log->incarnation();
  log->force(log->incarnation(), commit_record(1));
  std::filesystem::remove(scratch / file_of(run));
  log->flush();
  CHECK(observer->read(run) == CommitRecords{commit_record(1)});
  CHECK(observer->dead_incarnations().empty());
  const WriteResult refused = log->force(log->incarnation(), commit_record(2));
  CHECK(refused.durability == Durability::not_written);
  CHECK_THAT(refused.error, has("removed or replaced"));
  log->drop({log->incarnation(), 1});
  log.reset();
  CHECK(observer->is_retired(run));
}

TEST_CASE_METHOD(LogFixture, "a recoverer waits only so long for one that hangs") {
  const Uuid run = leave_decisions(1);
  const auto log = open();
  const auto hanging = base::system_files().open(scratch / "log/shop.log.id");
  REQUIRE(hanging->try_lock(base::Lock::exclusive));
  CHECK_THROWS_WITH(log->fence(run), has("keeps") && has("locked"));
  hanging->unlock();
  CHECK_NOTHROW(log->fence(run));
}

TEST_CASE_METHOD(LogFixture, "a copy of the log knows that the original's runs are not its own") {
  const Uuid earlier = leave_decisions(1);
  std::filesystem::copy(scratch / "log", scratch / "copy");
  DirectoryLog copy(base::system_files(), base::system_clock(), {scratch / "copy", "shop"});
  const auto later = open();
  CHECK(copy.id() == later->id());
  CHECK(later->used_this_copy(earlier));
  CHECK(copy.read(earlier) == CommitRecords{commit_record(1)});
  CHECK_FALSE(copy.used_this_copy(later->incarnation()));
  CHECK_FALSE(copy.is_retired(later->incarnation()));
}

TEST_CASE_METHOD(LogFixture, "programs that start together agree on the log's identity") {
  std::vector<std::future<Uuid>> starts(8);
  for (auto& start : starts) start = std::async(std::launch::async, [&] { return open()->id(); });
  const Uuid id = open()->id();
  for (auto& start : starts) CHECK(start.get() == id);
}

TEST_CASE_METHOD(LogFixture, "a heuristic outcome outlives its run until it is forgotten") {
  const Heuristic heuristic{{random_uuid(), 3}, "orders", Outcome::mixed, "why"};
  open()->record(heuristic);
  CHECK(open()->heuristics() == std::vector{heuristic});
  open()->forget(heuristic);
  CHECK(open()->heuristics().empty());
}

}  // namespace
}  // namespace flextx::tm
