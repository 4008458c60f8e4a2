#include <netinet/in.h>
#include <sys/socket.h>

#include "base/process.hpp"
#include "tests/integration/batches/helpers.hpp"
#include "tests/support/administration.hpp"

namespace flextx::test {
namespace {

std::ptrdiff_t thread_count() {
  return std::ranges::distance(std::filesystem::directory_iterator("/proc/self/task"));
}

TEST_CASE("ten thousand batches in flight take few threads and connections") {
  Bank bank(both_servers, "[timeouts]\nlock = \"5m\"\n[batches]\nworkers = 4\nslow = \"60s\"\n",
            {Engine::postgres});
  Manager manager;
  const std::ptrdiff_t threads_before = thread_count();
  const RowLock lock(bank[Engine::postgres], 1);
  std::vector<Future> futures;
  futures.reserve(10'000);
  for (int i = 0; i < 10'000; ++i)
    futures.push_back(manager.commit_async(deposits(bank, 1), {.combine = i % 200 != 0}));
  CHECK(figure(manager, "pending_batches") == 10'000);
  CHECK(thread_count() <= threads_before + 8 + 2);  // with one for the timers, and one for deadlocks
  lock.release();
  for (Future& future : futures) future.get();
  for (const Engine engine : both_servers) CHECK(figure(manager, "pool_idle_connections", engine) <= 5);
  CHECK(bank.balances() == bank.everywhere(10'100));
}

TEST_CASE("a full queue refuses a batch retryably, or has its caller wait for room") {
  const bool waits = GENERATE(false, true);
  Bank bank({Engine::postgres},
            std::string("[batches]\nqueue = 2\nwait = ") + (waits ? "\"5m\"\n" : "\"0s\"\n"));
  Manager manager;
  const RowLock lock(bank[Engine::postgres], 1);
  Future first = manager.commit_async(deposits(bank, 1));
  Future second = manager.commit_async(deposits(bank, 1), {.combine = true});
  std::future<void> third =
      std::async(std::launch::async, [&] { manager.commit_async(deposits(bank, 1, 2)).get(); });
  if (!waits) {
    const auto& error = thrown_by<RolledBack>([&] { third.get(); });
    CHECK(error.is_retryable());
    CHECK_THAT(error.what(), has("queue of 2 batches is full"));
  }
  CHECK(bank.balances(2) == bank.everywhere(100));
  lock.release();
  first.get();
  second.get();
  if (waits) third.get();
  CHECK(bank.balances(2) == bank.everywhere(waits ? 101 : 100));
}

TEST_CASE("a handler that tries again after a full queue is let in") {
  Bank bank({Engine::postgres}, "[batches]\nqueue = 1\nwait = \"0s\"\n");
  Manager manager;
  const RowLock lock(bank[Engine::postgres], 1);
  Future first = manager.commit_async(deposits(bank, 1));
  Future again;
  manager.commit_async(deposits(bank, 1, 2), {}, [&](const std::exception_ptr& error, const Results&) {
    if (error) again = manager.commit_async(deposits(bank, 1, 2));
  });
  REQUIRE(again.valid());
  again.get();
  lock.release();
  first.get();
  CHECK(bank.balances(2) == bank.everywhere(101));
}

TEST_CASE("a batch whose timeout passes in the queue never runs") {
  Bank bank({Engine::postgres}, patient);
  Manager manager;
  const RowLock lock(bank[Engine::postgres], 1);
  Future first = manager.commit_async(deposits(bank, 1), {.combine = true});
  Future late =
      manager.commit_async(deposits(bank, 1, 2), {.timeout = 1ms, .label = "rent", .combine = true});
  const auto deadline = std::chrono::steady_clock::now() + 2ms;
  REQUIRE(eventually([&] { return std::chrono::steady_clock::now() > deadline; }));
  lock.release();
  first.get();
  CHECK_THROWS_WITH(late.get(), has("'rent' timed out after 1 ms"));
  CHECK(bank.balances(2) == bank.everywhere(100));
}

TEST_CASE("a batch waits for room in the queue no longer than its timeout") {
  Bank bank({Engine::postgres}, "[batches]\nqueue = 1\nwait = \"1h\"\n");
  Manager manager;
  const RowLock lock(bank[Engine::postgres], 1);
  Future first = manager.commit_async(deposits(bank, 1));
  CHECK_THROWS_WITH(manager.commit(deposits(bank, 1, 2), {.timeout = 10ms, .combine = true}), has("is full"));
  lock.release();
  first.get();
}

TEST_CASE("a batch that waits for a lock does not use up the timeout of another in its group") {
  Bank bank({Engine::postgres}, patient);
  Manager manager;
  const RowLock lock(bank[Engine::postgres], 1);
  std::vector<Future> group =
      commit_together(bank, manager, {deposits(bank, 1, 2), deposits(bank, 1, 1)}, {{.timeout = 4s}});
  CHECK_NOTHROW(group[0].get());
  lock.release();
  group[1].get();
  CHECK(bank.balances(2) == bank.everywhere(101));
}

TEST_CASE("a handler hears of every outcome once, may commit more, and is awaited by the manager's end") {
  const Bank bank({Engine::sqlite}, "[batches]\nworkers = 1\n");
  std::atomic<int> commits = 0;
  std::atomic<int> failures = 0;
  {
    Manager manager;
    const BatchHandler count = [&](const std::exception_ptr& error, const Results& results) {
      ++(error || results.size() != 1 ? failures : commits);
    };
    for (int i = 0; i < 10; ++i) {
      manager.commit_async(deposits(bank, 1), {.combine = true},
                           [&](const std::exception_ptr& error, const Results& results) {
                             count(error, results);
                             count(nullptr, manager.commit(deposits(bank, 1), {.combine = true}));
                             manager.commit_async(deposits(bank, -1000), {.combine = true}, count);
                             throw std::runtime_error("which harms nobody");
                           });
    }
    manager.commit_async(Batch().add("nowhere", "SELECT 1"), {}, count);
    CHECK_THROWS_WITH(manager.commit_async(Batch(), {}, nullptr), has("handler of the batch is empty"));
    REQUIRE(eventually([&] { return commits == 20 && failures == 11; }));
    for (int i = 0; i < 10; ++i) manager.commit_async(deposits(bank, 1), {}, count);
  }
  CHECK(commits == 30);
  CHECK(failures == 11);
  CHECK(bank.balances() == bank.everywhere(130));
}

TEST_CASE("a handler may hold the last reference to its manager") {
  Bank bank({Engine::postgres});
  const RowLock lock(bank[Engine::postgres], 1);
  auto manager = std::make_shared<Manager>();
  manager->commit_async(deposits(bank, 1), {}, [manager](const std::exception_ptr&, const Results&) {});
  Future later = manager->commit_async(deposits(bank, 1), {.combine = true});
  manager.reset();
  lock.release();
  later.get();
  CHECK(eventually([&] { return bank.run_count() == 0; }));
  CHECK(bank.balances() == bank.everywhere(102));
}

TEST_CASE("a bad limit of the queue is refused with its line") {
  for (const auto& [line, message] :
       std::vector<std::pair<std::string, std::string>>{{"workers = 0", "use 1 to 1024"},
                                                        {"queue = -1", "'queue' is out of range"},
                                                        {"slow = \"0s\"", "cannot be zero"},
                                                        {"worker = 1", "'workers'"}}) {
    const Bank bank({Engine::sqlite}, "[batches]\n" + line + "\n");
    CHECK_THROWS_WITH(Manager(), has(message) && has("flextx.toml:"));
  }
}

TEST_CASE("the Asio example serves many clients at once") {
  const Bank bank(both_servers);
  const Process server(std::vector<std::string>{"/bin/sh", "-c", R"(cd "$1" && exec "$0" postgres mysql)",
                                                FLEXTX_ASIO_SERVER, bank.scratch().path()});
  REQUIRE(eventually([&] { return server.output().ends_with('\n'); }));
  const sockaddr_in address{
      AF_INET, htons(static_cast<std::uint16_t>(std::stoi(server.output()))), {htonl(INADDR_LOOPBACK)}};
  std::vector<base::Descriptor> clients;
  for (int i = 0; i < 30; ++i) {
    const int client = clients
                           .emplace_back(base::Descriptor::make(
                               [] { return socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0); }))
                           .get();
    REQUIRE(connect(client, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0);
    REQUIRE(send(client, "1 5\n", 4, MSG_NOSIGNAL) == 4);
  }
  std::map<std::string, int> replies;
  for (const base::Descriptor& client : clients) {
    std::array<char, 100> reply{};
    REQUIRE(recv(client.get(), reply.data(), reply.size() - 1, 0) > 0);
    ++replies[reply.data()];
  }
  CHECK(replies ==
        std::map<std::string, int>{{"done\n", 20}, {"no such account, or too little money\n", 10}});
  CHECK(bank.balances() == std::vector<std::int64_t>{0, 200});
}

}  // namespace
}  // namespace flextx::test
