#include <future>
#include <semaphore>

#include "tests/support/catch.hpp"
#include "tests/support/scratch.hpp"
#include "tm/log/buffered_journal.hpp"

namespace flextx::tm {
namespace {

// The system's clock, which tells how many threads are waiting.
class WatchedClock final : public base::Clock {
 public:
  base::Instant now() override { return real_.now(); }
  base::Moment moment() override { return real_.moment(); }
  void sleep(base::Duration duration) override { real_.sleep(duration); }
  void give_way(base::Duration /*longest*/) override {}
  void wait(std::condition_variable& condition, std::unique_lock<std::mutex>& lock) override {
    ++waiting;
    real_.wait(condition, lock);
    --waiting;
  }
  void wait_until(std::condition_variable& condition, std::unique_lock<std::mutex>& lock,
                  base::Instant deadline) override {
    real_.wait_until(condition, lock, deadline);
  }

  std::atomic<int> waiting = 0;

 private:
  base::Clock& real_ = base::system_clock();
};

// Its first write takes effect at once, and is answered only when the test says so.
struct SlowMedium final : JournalMedium {
  bool can_append(std::string_view /*records*/) override { return true; }
  WriteResult append(std::string_view records) override { return replace(records); }
  WriteResult replace(std::string_view /*records*/) override {
    const bool is_refused = is_fenced || is_full;
    if (writes++ == 0) answer.acquire();
    return {is_refused ? Durability::not_written : Durability::durable, "it takes no writes"};
  }
  void remove() override {}
  void require_ownership() override {
    ++questions;
    if (is_fenced) throw std::runtime_error("it is fenced");
  }
  bool write_proves_ownership() const override { return true; }

  std::binary_semaphore answer{0};
  std::atomic<int> writes = 0;
  std::atomic<int> questions = 0;
  std::atomic<bool> is_fenced = false;
  std::atomic<bool> is_full = false;
};

// Eight steps ask whether they own the journal, while its first write is under way.
struct JournalFixture {
  JournalFixture() : JournalFixture(std::make_unique<SlowMedium>()) {}
  explicit JournalFixture(std::unique_ptr<SlowMedium> own) : medium(*own), journal(std::move(own), clock) {
    journal.abandon();
    syncs.push_back(put_and_sync());
    REQUIRE(test::eventually([&] { return medium.writes == 1; }));
    for (auto& step : steps) step = std::async(std::launch::async, [this] { journal.require_ownership(); });
    REQUIRE(test::eventually([&] { return clock.waiting == 8; }));
  }

  std::future<void> put_and_sync() {
    return std::async(std::launch::async, [this] { journal.sync(journal.put({}, {{0, "plan"}})); });
  }

  WatchedClock clock;
  SlowMedium& medium;
  BufferedJournal journal;
  std::vector<std::future<void>> syncs;
  std::array<std::future<void>, 8> steps;
};

TEST_CASE_METHOD(JournalFixture, "steps that ask together whether they own the journal share one question") {
  medium.answer.release();
  for (auto& step : steps) CHECK_NOTHROW(step.get());
  CHECK(medium.questions == 1);
  CHECK(medium.writes == 1);
}

TEST_CASE_METHOD(JournalFixture, "a write that began before a step asked does not prove ownership to it") {
  medium.is_fenced = true;
  medium.answer.release();
  CHECK_NOTHROW(syncs.front().get());
  for (auto& step : steps) CHECK_THROWS_WITH(step.get(), "it is fenced");
}

TEST_CASE_METHOD(JournalFixture, "a later write answers the steps that ask and one that fails refuses none") {
  medium.is_full = GENERATE(false, true);
  syncs.push_back(put_and_sync());
  REQUIRE(test::eventually([&] { return clock.waiting == 9; }));
  medium.answer.release();
  for (auto& step : steps) CHECK_NOTHROW(step.get());
  CHECK(medium.questions == (medium.is_full ? 8 : 0));
}

}  // namespace
}  // namespace flextx::tm
