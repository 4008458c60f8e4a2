// Who waits for a turn after a deadlock, and for how long. The clock is the test's own.
#include "tm/deadlock/turns.hpp"

#include <future>

#include "tests/support/catch.hpp"
#include "tests/support/manual_clock.hpp"

namespace flextx::test {
namespace {

using tm::deadlock::Turns;
using Ending = Turns::Ending;

// Transactions 1 to 3, each on the thread of that number, have been held up by a deadlock between a and b.
struct AfterDeadlock {
  explicit AfterDeadlock(bool is_due_to_order = true) {
    turns.line_up({{{id(1), 1}, {id(2), 2}, {id(3), 3}}, {"a", "b"}, is_due_to_order});
  }

  static tm::TransactionId id(std::uint64_t number) { return {{}, number}; }
  void all_leave() {
    for (const std::uint64_t number : {1U, 2U, 3U}) turns.leave(id(number), Ending::survivor);
  }

  // In milliseconds, or -1 if it needs no turn.
  std::int64_t wait_of(std::uint64_t number, std::size_t on_thread, const char* resource,
                       base::Duration patience = std::chrono::minutes(1)) {
    const base::Moment start = clock.moment();
    if (!turns.take({id(number), resource, patience, &is_cancelled, on_thread})) return -1;
    return (clock.moment() - start).count();
  }

  std::atomic<bool> is_cancelled = false;
  ManualClock clock;
  Turns turns{clock};
};

constexpr std::int64_t whole_turn = Turns::longest_turn.count();

TEST_CASE("only the threads that a deadlock has held up take turns, in its resources and for a while") {
  AfterDeadlock after;
  after.turns.leave(AfterDeadlock::id(3), Ending::bystander);
  after.all_leave();
  CHECK(after.wait_of(10, 1, "a") == 0);
  CHECK(after.wait_of(11, 4, "b") == -1);
  CHECK(after.wait_of(12, 3, "b") == -1);
  CHECK(after.wait_of(13, 2, "c") == -1);
  after.turns.leave(AfterDeadlock::id(10), Ending::survivor);
  CHECK(after.wait_of(14, 2, "b") == 0);
  after.turns.leave(AfterDeadlock::id(14), Ending::survivor);

  after.clock.sleep(Turns::longest_life);
  CHECK(after.wait_of(15, 1, "a") == -1);
  CHECK_FALSE(after.turns.has_lines());
}

TEST_CASE("those who begin in the same resource share a turn, unless the deadlock had another cause") {
  const bool is_due_to_order = GENERATE(true, false);
  AfterDeadlock after(is_due_to_order);
  after.all_leave();
  CHECK(after.wait_of(10, 1, "a") == 0);
  CHECK(after.wait_of(10, 1, "b") == 0);
  CHECK(after.wait_of(11, 2, "a") == (is_due_to_order ? 0 : whole_turn));
  CHECK(after.wait_of(12, 3, "b") == whole_turn);
}

TEST_CASE("a retry waits for the queue behind its deadlock, but not beyond its patience or a cancellation") {
  AfterDeadlock after;
  after.turns.leave(AfterDeadlock::id(1), Ending::victim);
  SECTION("the queue does not move") { CHECK(after.wait_of(10, 1, "a") == whole_turn); }
  SECTION("patience") { CHECK(after.wait_of(10, 1, "a", base::Duration(70)) == 70); }
  SECTION("cancellation") {
    after.is_cancelled = true;
    CHECK(after.wait_of(10, 1, "a") == 0);
  }
}

TEST_CASE("a victim's age passes from one retry to the next, and ends with the first that survives") {
  AfterDeadlock after;
  after.turns.leave(AfterDeadlock::id(1), Ending::victim);
  after.all_leave();
  const auto birth_of = [&](std::uint64_t number, Ending ending) {
    after.wait_of(number, 1, "a");
    const std::uint64_t birth = after.turns.births().at(AfterDeadlock::id(number));
    after.turns.leave(AfterDeadlock::id(number), ending);
    return birth;
  };
  CHECK(birth_of(10, Ending::victim) == 1);
  CHECK(birth_of(11, Ending::survivor) == 1);
  CHECK(birth_of(12, Ending::survivor) == 12);
}

TEST_CASE("a line gives way to another process when it has lost to it in spite of its turns") {
  AfterDeadlock after;
  after.turns.leave(AfterDeadlock::id(1), Ending::victim_of_another_process);
  after.all_leave();
  CHECK(after.wait_of(10, 1, "a") == 0);
  after.turns.leave(AfterDeadlock::id(10), Ending::victim_of_another_process);
  CHECK(after.wait_of(11, 2, "a") == Turns::time_to_give_way.count());
}

TEST_CASE("a new thread is not taken for one that has ended") {
  const auto number_of_new_thread = [] {
    return std::async(std::launch::async, tm::deadlock::this_thread).get();
  };
  CHECK(number_of_new_thread() != number_of_new_thread());
  CHECK(tm::deadlock::this_thread() == tm::deadlock::this_thread());
}

TEST_CASE("two lines become one when their threads meet in a deadlock") {
  AfterDeadlock after;
  after.all_leave();
  after.turns.line_up({{{AfterDeadlock::id(4), 4}, {AfterDeadlock::id(5), 1}}, {"b", "c"}});
  CHECK(after.wait_of(10, 2, "c") == whole_turn);
}

}  // namespace
}  // namespace flextx::test
