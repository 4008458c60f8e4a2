// What a new adapter gets from the coordinator, by supplying only the capabilities that it has.
#include "tests/integration/adapters/queue.hpp"

#include <sys/wait.h>

#include <csignal>

#include "tests/support/catch.hpp"
#include "tests/support/fork.hpp"
#include "tests/support/scratch.hpp"
#include "tm/engine/admin/admin.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::test {
namespace {

struct Queues {
  Queues() {
    for (const char* const name : {"a", "b"})
      settings.resources.push_back({name, rm::make_driver(queue_adapter, queue_switch), scratch / name});
  }

  static void send(tm::Transaction& transaction, const std::string& queue, const std::string& message) {
    const auto connection = transaction.coordinator().find(queue)->borrow(tm::Resource::Pool::application);
    transaction.enlist({&connection, 1});
    static_cast<QueueSession*>(connection->native())->send(message);
  }

  tm::Outcome send_to_both() const {
    tm::Engine engine(settings, base::no_diagnostics);
    engine.start();
    tm::Transaction transaction(engine.coordinator(), {});
    send(transaction, "a", "debit");
    send(transaction, "b", "credit");
    return transaction.commit().outcome;
  }

  // What the files of that kind hold, in both queues.
  std::string content(const std::string& kind) const {
    std::string all;
    for (const char* const name : {"a", "b"}) {
      for (const auto& file : std::filesystem::directory_iterator(scratch / name)) {
        if (file.path().extension() == kind) all += read_file(file.path());
      }
    }
    return all;
  }

  // The process is killed as it is about to make that call for the second time.
  void crash_before_second(std::string_view fatal) const {
    const pid_t child = fork_beside_threads();
    if (child == 0) {
      QueueSession::before = [fatal, count = 0](std::string_view call) mutable {
        if (call == fatal && ++count == 2) raise(SIGKILL);
      };
      send_to_both();
      _exit(0);
    }
    int status = 0;
    waitpid(child, &status, 0);
    REQUIRE(WIFSIGNALED(status));
  }

  Scratch scratch;
  tm::Settings settings{"queues", scratch / "log"};
};

TEST_CASE_METHOD(Queues, "two queues that know no SQL commit as one") {
  CHECK(send_to_both() == tm::Outcome::committed);
  CHECK(content(".messages") == "debit\ncredit\n");
  CHECK(content(".prepared").empty());
}

TEST_CASE_METHOD(Queues, "recovery finishes a queue's branch as the log says") {
  const bool is_decided = GENERATE(false, true);
  crash_before_second(is_decided ? "finish" : "prepare");
  REQUIRE(content(".prepared") == (is_decided ? "credit\n" : "debit\n"));

  tm::Engine engine(settings, base::no_diagnostics);
  const tm::admin::Overview overview = tm::admin::look(engine.coordinator());
  REQUIRE(overview.items.size() == 1);
  CHECK(overview.items.front().kind ==
        (is_decided ? tm::admin::Kind::committing : tm::admin::Kind::aborting));
  CHECK(engine.recover().left.empty());
  CHECK(content(".messages") == (is_decided ? "debit\ncredit\n" : ""));
  CHECK(content(".prepared").empty());
}

TEST_CASE_METHOD(Queues, "a timeout frees a queue while its application sleeps") {
  tm::Engine engine(settings, base::no_diagnostics);
  engine.start();
  tm::Transaction idle(engine.coordinator(), 500ms);
  send(idle, "a", "late");
  REQUIRE(eventually([&] { return !std::filesystem::exists(scratch / "a" / "tail"); }));

  tm::Transaction next(engine.coordinator(), {});
  send(next, "a", "next");
  CHECK(next.commit().outcome == tm::Outcome::committed);
  const tm::Transaction::Result late = idle.commit();
  CHECK(late.outcome == tm::Outcome::rolled_back);
  CHECK_THAT(late.reason, has("timed out"));
  CHECK(content(".messages") == "next\n");
}

TEST_CASE_METHOD(Queues, "what needs a capability that a queue lacks is refused or done without") {
  tm::Engine engine(settings, base::no_diagnostics);
  engine.start();
  tm::Transaction transaction(engine.coordinator(), {});
  send(transaction, "a", "parent");
  CHECK_THROWS_WITH(transaction.begin_child(), "a: it has no savepoints, and so cannot nest");
  CHECK(transaction.commit().outcome == tm::Outcome::committed);
  CHECK(content(".messages") == "parent\n");

  CHECK(tm::admin::schema_of(settings.resources.front()).empty());
  const tm::admin::Findings findings = tm::admin::inspect_resource(settings.resources.front(), {});
  REQUIRE(findings.size() == 1);
  CHECK(findings.front().detail == "xa_open and xa_recover work");
}

}  // namespace
}  // namespace flextx::test
