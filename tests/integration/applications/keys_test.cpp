#include <future>

#include "tests/integration/applications/helpers.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {
namespace {

TEST_CASE("a key commits with its transaction, in every database and with every protocol") {
  const Engine holder = GENERATE(from_range(all_engines));
  const Protocols protocols = GENERATE_COPY(
      Protocols{}, Protocols{holder}, Protocols{holder == Engine::mysql ? Engine::postgres : Engine::mysql});
  CAPTURE(holder, protocols);
  Bank bank(all_engines, "[keys]\nresource = \"" + to_string(holder) + "\"\n", protocols);
  Manager manager(bank.config());
  for (const std::vector<Engine>& writers :
       {all_engines, {Engine::postgres}, {Engine::mysql}, {Engine::sqlite}, {}}) {
    const std::string key = "it's \\ " + unique_name() + std::string(1, '\0');
    const auto work = [&](Transaction& tx) {
      for (const Engine engine : writers) tx.execute(to_string(engine), Bank::deposit_sql(1));
      return tx.id();
    };
    {
      Transaction abandoned = manager.begin({.key = key});
      work(abandoned);
    }
    CHECK_FALSE(manager.has_committed(key));
    const std::string id = manager.transact({.key = key}, work);
    CHECK(manager.has_committed(key));
    CHECK_FALSE(manager.has_committed(key.substr(0, key.size() - 1)));
    CHECK(thrown_by<AlreadyCommitted>([&] { manager.transact({.key = key}, work); }).transaction_id() == id);
    CHECK_THROWS_AS(Manager(bank.config()).begin({.key = key}), AlreadyCommitted);
  }
  CHECK(bank.balances() == bank.everywhere(102));
}

TEST_CASE("after has_committed has said no, an attempt that had begun cannot commit") {
  const Engine engine = GENERATE(from_range(all_engines));
  const Isolation isolation = GENERATE(Isolation::database_default, Isolation::serializable);
  const bool was_asked_before = GENERATE(false, true);
  CAPTURE(engine, isolation, was_asked_before);
  Bank bank({engine});
  Manager manager(bank.config());
  if (was_asked_before) CHECK_FALSE(manager.has_committed("k"));
  Transaction tx = manager.begin({.isolation = isolation, .key = "k"});
  // A branch on SQLite would keep the file from the question.
  if (engine != Engine::sqlite) deposit_everywhere(bank, tx, 10);
  CHECK_FALSE(manager.has_committed("k"));
  deposit_everywhere(bank, tx, 10);
  CHECK(thrown_by<RolledBack>([&] { tx.commit(); }).is_retryable());
  manager.transact({.key = "k"}, [&](Transaction& again) { deposit_everywhere(bank, again, 1); });
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("of many attempts at once with one key, exactly one commits and the others say so") {
  const Engine holder = GENERATE(from_range(all_engines));
  const Isolation isolation = GENERATE(Isolation::database_default, Isolation::repeatable_read);
  CAPTURE(holder, isolation);
  Bank bank(all_engines, "[keys]\nresource = \"" + to_string(holder) + "\"\n");
  Manager manager(bank.config());
  constexpr int keys = 5;
  std::vector<std::future<int>> threads(6);
  for (auto& thread : threads) {
    thread = std::async(std::launch::async, [&] {
      int committed = 0;
      for (int key = 0; key < keys; ++key) {
        try {
          manager.transact(
              {.isolation = isolation, .key = std::to_string(key)},
              [&](Transaction& tx) {
                // A twin fails here before it gets to its key.
                if (key % 2 == 0) tx.execute("postgres", "INSERT INTO transfers VALUES (:id)", {{"id", key}});
                deposit_everywhere(bank, tx, 1);
              },
              50);
          ++committed;
        } catch (const AlreadyCommitted&) {  // Ignored: another thread counts it.
        }
      }
      return committed;
    });
  }
  int committed = 0;
  for (auto& thread : threads) committed += thread.get();
  CHECK(committed == keys);
  CHECK(bank.balances() == bank.everywhere(100 + keys));
}

TEST_CASE("has_committed tells the outcome of a commit whose reply was lost") {
  const Engine engine = GENERATE(from_range(server_engines));
  const Proxy::Action action = GENERATE(Proxy::Action::cut, Proxy::Action::lose_reply);
  CAPTURE(engine, action);
  Bank bank({engine});
  std::atomic<bool> is_armed = false;
  const Proxy proxy(engine, [&](std::string& request) {
    const bool is_commit = has(engine == Engine::postgres ? "COMMIT" : "ONE PHASE").match(request);
    return is_commit && is_armed.exchange(false) ? action : Proxy::Action::pass;
  });
  Manager manager(with_keys(bank, {{"url", bank[engine].url_at(proxy.port())}}));
  Transaction tx = manager.begin({.key = "k"});
  deposit_everywhere(bank, tx, 1);
  is_armed = true;
  CHECK(thrown_by<OutcomeUnknown>([&] { tx.commit(); }).transaction_id() == tx.id());
  const bool has_committed = manager.has_committed("k");
  CHECK(bank.balances() == bank.everywhere(has_committed ? 101 : 100));
  if (action == Proxy::Action::cut) CHECK_FALSE(has_committed);
}

TEST_CASE("keys stay where they were when the resources change their order, and are not lost in silence") {
  Bank bank;
  Manager(bank.config()).begin({.key = "k"}).commit();
  const auto entry = [&](Engine engine) { return Bank::resource(to_string(engine), bank[engine].url()); };
  bank.configure(entry(Engine::mysql) + entry(Engine::postgres));
  CHECK(Manager(bank.config()).has_committed("k"));
  bank.configure(entry(Engine::mysql) + entry(Engine::postgres) + "[keys]\nresource = \"mysql\"\n");
  CHECK_THROWS_WITH(Manager(bank.config()).begin({.key = "k"}), has("'postgres' still has keys"));
  bank.configure(entry(Engine::mysql));

  CHECK_THROWS_WITH(Manager(bank.config()).begin({.key = "k"}), has("the keys are kept in 'postgres'"));
  bank.configure(entry(Engine::mysql) + "[keys]\nresource = \"mysql\"\n");
  CHECK_FALSE(Manager(bank.config()).has_committed("k"));
}

TEST_CASE("keys can be moved to another database") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank;
  const auto in = [&](Engine holder) {
    return Manager(Configuration::from_file(bank.config()).set("keys.resource", to_string(holder)));
  };
  const Engine other = engine == Engine::postgres ? Engine::mysql : Engine::postgres;
  in(engine).begin({.key = "k"}).commit();
  CHECK_THROWS_WITH(in(other).has_committed("k"), has("still has keys"));
  bank[engine].query("DELETE FROM flextx_keys");
  CHECK_FALSE(in(other).has_committed("k"));
}

TEST_CASE("a key does not commit by itself when the application has ended the branch that would hold it") {
  const auto [engine, ending] = GENERATE(
      table<Engine, std::string>({{Engine::postgres, "ROLLBACK"},
                                  {Engine::postgres, "ROLLBACK; BEGIN"},
                                  {Engine::sqlite, "INSERT OR ROLLBACK INTO accounts VALUES (1, 0)"}}));
  CAPTURE(ending);
  Bank bank({engine});
  Manager manager(bank.config());
  Transaction tx = manager.begin({.key = "k"});
  deposit_everywhere(bank, tx, 1);
  handle_of(tx, engine).succeeds(ending);
  CHECK_THROWS_AS(tx.commit(), RolledBack);
  CHECK_FALSE(manager.has_committed("k"));
}

TEST_CASE("transact does not try again after has_committed has said no") {
  const bool meets_conflict = GENERATE(false, true);
  Bank bank({Engine::postgres});
  Manager manager(bank.config());
  int attempts = 0;
  const auto work = [&](Transaction& tx) {
    deposit_everywhere(bank, tx, 1);
    if (++attempts > 1) return;
    CHECK_FALSE(manager.has_committed("k"));
    if (meets_conflict) throw RolledBack("a conflict", true);
  };
  CHECK_THROWS_WITH(manager.transact({.key = "k"}, work), has("has_committed has said no"));
  CHECK(attempts == 1);
  CHECK(bank.balances() == bank.everywhere(100));
  manager.transact({.key = "k"}, work);
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a twin that loses by a serialization failure learns that the key has committed") {
  Bank bank({Engine::postgres});
  Manager manager(bank.config());
  Transaction twin = manager.begin({.isolation = Isolation::repeatable_read, .key = "k"});
  deposit_everywhere(bank, twin, 1);
  manager.begin({.key = "k"}).commit();
  CHECK_THROWS_AS(twin.commit(), AlreadyCommitted);
}

TEST_CASE("a key works beside the logical log, but cannot be kept there") {
  Bank bank(server_engines, "", {.logical = {Engine::postgres}});
  {
    Manager manager(bank.config());
    manager.transact({.key = "k"}, [&](Transaction& tx) { deposit_everywhere(bank, tx, 1); });
    CHECK(bank[Engine::mysql].number("SELECT count(*) FROM flextx_keys") == 1);
  }
  CHECK_THROWS_WITH(Manager(Configuration::from_file(bank.config()).set("keys.resource", "postgres")),
                    has("cannot hold the keys"));
  bank.switch_to({.logical = server_engines});
  CHECK_THROWS_WITH(Manager(bank.config()).begin({.key = "k"}), has("does not use the logical log"));
}

TEST_CASE("keys are erased once they have expired, and not before") {
  const Engine engine = GENERATE(from_range(all_engines));
  CAPTURE(engine);
  Bank bank({engine});
  Manager(bank.config()).begin({.key = "fresh"}).commit();
  std::string rows = "('old/0', '', 1, 5)";
  for (int i = 1; i < 1200; ++i) rows += ", ('old/" + std::to_string(i) + "', '', 1, 5)";
  bank[engine].query("INSERT INTO flextx_keys (id, writer, is_committed, expires) VALUES " + rows);
  Manager manager(bank.config());
  CHECK(eventually([&] {
    return manager.has_committed("fresh") && bank[engine].number("SELECT count(*) FROM flextx_keys") == 1;
  }));
}

}  // namespace
}  // namespace flextx::test
