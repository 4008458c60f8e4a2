#include <random>
#include <set>

#include "tests/integration/batches/helpers.hpp"
#include "tests/support/administration.hpp"

namespace flextx::test {
namespace {

std::vector<bool> commits_of(auto&& futures) {
  std::vector<bool> commits;
  for (Future& future : futures) {
    try {
      future.get();
      commits.push_back(true);
    } catch (const RolledBack&) {
      commits.push_back(false);
    }
  }
  return commits;
}

TEST_CASE("batches that wait together commit as one transaction, and each gets its own results") {
  const Bank bank(all_engines, patient,
                  GENERATE(Protocols(), Protocols{Engine::postgres}, Protocols{{}, both_servers}));
  Manager manager;
  Batch batch = deposits(bank, 1);
  for (const Engine engine : all_engines)
    batch.add(to_string(engine), "SELECT balance FROM accounts WHERE id = 1");
  for (int balance = 101; Future & future : commit_together(bank, manager, std::vector(20, batch))) {
    const Results results = future.get();
    for (std::size_t i = 3; i < 6; ++i) CHECK(results.at(i).rows == std::vector<Row>{{balance}});
    ++balance;
  }
  CHECK(bank.balances() == bank.everywhere(120));
  CHECK(figure(manager, "groups_total") == 1);
  CHECK(figure(manager, "combined_batches_total") == 20);
}

TEST_CASE("a member's failure harms no other, and stands only if its cause has committed") {
  const Bank bank(all_engines, patient);
  Manager manager;
  const Engine engine = GENERATE(from_range(all_engines));
  const auto noting = [&](int amount, int id) {
    return deposits(bank, amount).add(to_string(engine), "INSERT INTO transfers VALUES (:id)", {{"id", id}});
  };
  // The second would take the money that the third needs, and the id that the fourth needs.
  const Batch failing = noting(-90, 2).add("sqlite", "SELECT 1").expect_rows(0);
  CHECK(commits_of(commit_together(bank, manager,
                                   {noting(1, 1), failing, noting(-50, 3), noting(1, 2), noting(1, 1),
                                    noting(1, 4)})) == std::vector{true, false, true, true, false, true});
  CHECK(bank.balances() == bank.everywhere(53));
}

// What a batch of the property test does in each of its databases. One that has been taken out of its group
// runs beside others, so each first locks the last account, which counts the commits.
struct Move {
  static constexpr std::size_t statements_in_each = 4;

  int id;
  int account;
  int amount;
  int note;  // which no two batches can both add
  std::vector<Engine> engines;

  Batch to_batch() const {
    Batch batch;
    for (const Engine engine : engines) {
      const std::string resource = to_string(engine);
      batch.add(resource, deposit, {{"n", 1}, {"id", Bank::accounts}});
      batch.add(resource, deposit, {{"n", amount}, {"id", account}}).expect_rows(1);
      batch.add(resource, "INSERT INTO transfers VALUES (:note)", {{"note", note}});
      batch.add(resource, "SELECT balance FROM accounts WHERE id IN (:id, :counter) ORDER BY id",
                {{"id", account}, {"counter", Bank::accounts}});
    }
    return batch;
  }

  // The balances of its account and of the counter, in the database that it names at that place.
  static const std::vector<Row>& seen(const Results& results, std::size_t place) {
    return results.at((statements_in_each * (place + 1)) - 1).rows;
  }
};

struct Books {
  std::map<int, std::int64_t> balances;
  std::set<int> notes;

  std::int64_t& balance(int account) {
    return balances.try_emplace(account, Bank::opening_balance).first->second;
  }
  bool refuses(const Move& move) {
    return balance(move.account) + move.amount < 0 || notes.contains(move.note);
  }
};

// Each commit tells its place in the order of each of its databases. This replays the batches in one order
// that agrees with all of those, and finds a moment for each failure.
class SerialOrder {
 public:
  void add(const Move& move, Future& future) try {
    committed_.emplace_back(move, future.get());
  } catch (const RolledBack& error) {
    if (error.is_retryable()) return;  // two that ran alone have deadlocked
    const std::size_t statement = dynamic_cast<const BatchError&>(error).statement();
    failed_.emplace_back(move, move.engines.at(statement / Move::statements_in_each));
  }

  std::map<Engine, Books> replay() {
    for (explain_failures(); !committed_.empty(); explain_failures()) {
      const auto next = std::ranges::find_if(
          committed_, [this](const auto& one) { return is_next(one.first, one.second); });
      REQUIRE(next != committed_.end());
      apply(next->first, next->second);
      committed_.erase(next);
    }
    CHECK(failed_.empty());
    return books_;
  }

  std::size_t commits() const { return committed_.size(); }
  std::size_t failures() const { return failed_.size(); }

 private:
  bool is_next(const Move& move, const Results& results) {
    for (std::size_t i = 0; i < move.engines.size(); ++i) {
      if (Move::seen(results, i).at(1).at(0) != books_[move.engines[i]].balance(Bank::accounts) + 1)
        return false;
    }
    return true;
  }

  void apply(const Move& move, const Results& results) {
    for (std::size_t i = 0; i < move.engines.size(); ++i) {
      Books& books = books_[move.engines[i]];
      REQUIRE_FALSE(books.refuses(move));
      books.notes.insert(move.note);
      ++books.balance(Bank::accounts);
      REQUIRE(Move::seen(results, i).at(0).at(0) == (books.balance(move.account) += move.amount));
    }
  }

  void explain_failures() {
    std::erase_if(failed_, [this](const auto& one) { return books_[one.second].refuses(one.first); });
  }

  std::vector<std::pair<Move, Results>> committed_;
  std::vector<std::pair<Move, Engine>> failed_;
  std::map<Engine, Books> books_;
};

TEST_CASE(
    "random batches, of which some fail, give the results and rows of one serial order in every database") {
  const auto [seed, protocols] = GENERATE(table<unsigned, Protocols>(
      {{1, {}}, {2, {Engine::postgres}}, {3, {Engine::mysql, {Engine::postgres}}}}));
  CAPTURE(seed);
  Bank bank(all_engines, patient, protocols);
  Manager manager;
  std::mt19937 random(seed);
  const auto between = [&](int least, int most) {
    return std::uniform_int_distribution(least, most)(random);
  };
  SerialOrder order;
  for (int id = 1; id <= 240;) {
    std::vector<std::pair<Move, Future>> burst;
    for (int count = between(1, 40); count > 0; --count, ++id) {
      Move move{id, between(1, 3), between(-70, 50), between(0, 9) == 0 ? between(1, id) : id, all_engines};
      std::ranges::shuffle(move.engines, random);
      move.engines.resize(static_cast<std::size_t>(between(1, 3)));
      burst.emplace_back(move, manager.commit_async(move.to_batch(), {.combine = true}));
    }
    for (auto& [move, future] : burst) order.add(move, future);
  }
  CHECK(order.commits() > 50);
  CHECK(order.failures() > 10);
  CHECK(figure(manager, "groups_total") > 3);
  for (auto& [engine, books] : order.replay()) {
    Rows notes;
    for (const int note : books.notes) notes.push_back({std::to_string(note)});
    CHECK(bank[engine].query("SELECT id FROM transfers ORDER BY id") == notes);
    for (const auto& [account, balance] : books.balances)
      CHECK(bank[engine].number("SELECT balance FROM accounts WHERE id = " + std::to_string(account)) ==
            balance);
  }
}

TEST_CASE("a member passes a deferred constraint by its own later statement, and never by another's") {
  const Engine engine = GENERATE(Engine::postgres, Engine::sqlite);
  const std::string resource = to_string(engine);
  Bank bank({engine}, patient);
  bank[engine].query(
      "CREATE TABLE lines (transfer BIGINT REFERENCES transfers (id) DEFERRABLE INITIALLY DEFERRED)");
  Configuration configuration = Configuration::from_file(bank.config());
  if (engine == Engine::sqlite) configuration.set("resources.sqlite.on_connect", "PRAGMA foreign_keys = ON");
  Manager manager(configuration);
  const auto adding = [&](const std::vector<std::string>& rows) {
    Batch batch;
    for (const std::string& row : rows) batch.add(resource, "INSERT INTO " + row);
    return batch;
  };
  // The first passes only if it is put after the second, which then has to have committed without it.
  std::vector<Future> futures =
      commit_together(bank, manager, {adding({"lines VALUES (1)"}), adding({"transfers VALUES (1)"})});
  commits_of(futures);
  CHECK(figure(manager, "groups_total") == 0);
  futures = commit_together(bank, manager,
                            {adding({"lines VALUES (2)", "transfers VALUES (2)"}),
                             adding({"lines VALUES (3)"}), deposits(bank, 1)});
  CHECK(commits_of(futures) == std::vector{true, false, true});
}

TEST_CASE("a deferred trigger sees the whole of its batch, and nothing of a later one") {
  Bank bank({Engine::postgres}, patient);
  bank[Engine::postgres].query(
      "CREATE FUNCTION is_funded() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN "
      "IF (SELECT balance FROM accounts WHERE id = 1) < 100 THEN RAISE 'unfunded'; END IF; RETURN NULL; END "
      "$$; "
      "CREATE FUNCTION spend() RETURNS void LANGUAGE sql AS 'INSERT INTO transfers VALUES (1); UPDATE "
      "accounts SET balance = 50'; "
      "CREATE CONSTRAINT TRIGGER funded AFTER INSERT ON transfers INITIALLY DEFERRED FOR EACH ROW EXECUTE "
      "FUNCTION is_funded()");
  Manager manager;
  Batch unfunded;
  for (const std::string& sql :
       GENERATE(std::vector<std::string>{"INSERT INTO transfers VALUES (1)", Bank::deposit_sql(-50)},
                std::vector<std::string>{"SELECT spend()"}))
    unfunded.add("postgres", sql);
  CHECK(commits_of(commit_together(bank, manager, {unfunded, deposits(bank, 1)})) ==
        std::vector{false, true});
  CHECK(bank.balances() == bank.everywhere(101));
}

TEST_CASE("a statement that could leave state for another member is refused") {
  const Bank bank;
  Manager manager;
  const auto combined = [&](const char* resource, const char* sql) {
    return manager.commit(deposits(bank, 1).add(resource, sql), {.combine = true});
  };
  for (const auto& [resource, sql] : std::vector<std::pair<const char*, const char*>>{
           {"postgres", "SET LOCAL search_path = other"},
           {"postgres", "/* a */ select pg_catalog.SET_CONFIG ('a.b', 'c', true)"},
           {"postgres", "SELECT pg_try_advisory_xact_lock(1)"},
           {"postgres", "SELECT pg_notify('a', 'b')"},
           {"postgres", "SELECT 1 INTO TEMP t"},
           {"postgres", "CREATE TEMP TABLE t (i int)"},
           {"postgres", "SAVEPOINT a"},
           {"mysql", "SELECT @a := 1"},
           {"mysql", "SELECT 1 INTO @a"},
           {"mysql", "VALUES ROW(1) INTO @a"},
           {"postgres", "UPDATE ONLY pg_settings SET setting = 1"},
           {"mysql", "SELECT GET_LOCK('a', 0)"},
           {"mysql", "CALL anything()"},
           {"sqlite", "PRAGMA defer_foreign_keys = ON"}}) {
    CAPTURE(sql);
    CHECK_THROWS_WITH(combined(resource, sql), has("index 3 cannot be combined"));
  }
  CHECK(bank.balances() == bank.everywhere(100));
  combined("postgres",
           "WITH a AS (INSERT INTO transfers VALUES (1) RETURNING id) SELECT 'set_config(' FROM a");
  combined("mysql", "(SELECT '@a := 1')");
  CHECK(bank.balances() == bank.everywhere(102));
}

TEST_CASE("a member that waits for another program's lock is taken out, and the others commit meanwhile") {
  const Engine engine = GENERATE(from_range(both_servers));
  Bank bank(both_servers, "[timeouts]\nlock = \"5m\"\n", {Engine::postgres});
  Manager manager;
  const RowLock lock(bank[engine], 1);
  std::vector<Future> futures =
      commit_together(bank, manager, {deposits(bank, 1, 2), deposits(bank, 1, 1), deposits(bank, 1, 3)});
  futures[0].get();
  futures[2].get();
  manager.commit(deposits(bank, 1, 4), {.combine = true});
  CHECK(futures[1].wait_for(0s) == std::future_status::timeout);
  lock.release();
  futures[1].get();
  for (const int account : {1, 2, 3, 4}) CHECK(bank.balances(account) == bank.everywhere(101));
}

TEST_CASE("each member's key commits once, also when two have the same") {
  const Bank bank(all_engines, patient,
                  GENERATE(Protocols(), Protocols{Engine::mysql}, Protocols{Engine::sqlite}));
  Manager manager;
  manager.commit(deposits(bank, 1), {.key = "used"});
  CHECK_FALSE(manager.has_committed("denied"));
  std::vector<Future> futures =
      commit_together(bank, manager, std::vector(6, deposits(bank, 1)),
                      {{.key = "a"}, {.key = "used"}, {.key = "b"}, {.key = "a"}, {.key = "denied"}});
  for (const std::size_t i : {1U, 3U}) CHECK_THROWS_AS(futures[i].get(), AlreadyCommitted);
  for (const std::size_t i : {0U, 2U, 4U, 5U}) futures[i].get();
  CHECK(figure(manager, "combined_batches_total") == 4);
  CHECK(bank.balances() == bank.everywhere(105));
  for (const char* key : {"a", "b", "denied"}) CHECK(manager.has_committed(key));
}

TEST_CASE("a no from has_committed is final for a batch that is still in the queue") {
  Bank bank(both_servers, patient);
  Manager manager;
  Manager other;
  const RowLock lock(bank[Engine::mysql], 2);
  Future first = manager.commit_async(deposits(bank, 1, 2), {.combine = true});
  Future asked_here = manager.commit_async(deposits(bank, 1), {.key = "a", .combine = true});
  Future asked_there = manager.commit_async(deposits(bank, 1), {.key = "b", .combine = true});
  CHECK_FALSE(manager.has_committed("a"));
  CHECK_FALSE(other.has_committed("b"));
  lock.release();
  first.get();
  CHECK_THROWS_WITH(asked_here.get(), has("has_committed has said no"));
  CHECK_THROWS_WITH(asked_there.get(), has("has_committed has said no"));
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("batches combine only with those that have the same isolation level") {
  const Bank bank({Engine::postgres}, patient);
  Manager manager;
  const Batch level = Batch().add("postgres", "SELECT current_setting('transaction_isolation')");
  const BatchOptions repeatable{.isolation = Isolation::repeatable_read};
  std::vector<Future> futures =
      commit_together(bank, manager, std::vector(4, level), {{}, repeatable, {}, repeatable});
  for (std::size_t i = 0; i < futures.size(); ++i)
    CHECK(futures[i].get().at(0).rows.at(0).at(0) == (i % 2 == 0 ? "read committed" : "repeatable read"));
  CHECK(figure(manager, "groups_total") == 2);
}

TEST_CASE("a group visits the databases in an order that agrees with each member's") {
  Bank bank(all_engines, patient);
  Manager manager;
  const RowLock lock(bank[Engine::mysql], 1);
  std::vector<Future> futures =
      commit_together(bank, manager, {Batch().add("mysql", Bank::deposit_sql(1)), deposits(bank, 1, 2)});
  CHECK(eventually([&] {
    return !bank[Engine::postgres].connect().succeeds("SELECT FROM accounts WHERE id = 2 FOR UPDATE NOWAIT");
  }));
  lock.release();
  CHECK(commits_of(futures) == std::vector{true, true});
}

TEST_CASE("a group does not deadlock with a transaction that takes the databases in the same order") {
  Bank bank(both_servers, patient);
  Manager manager;
  Transaction rival = manager.begin();
  rival.execute("postgres", Bank::deposit_sql(1));
  std::vector<Future> futures = commit_together(bank, manager, {deposits(bank, 1), deposits(bank, 1)});
  REQUIRE(eventually(
      [&] { return bank[Engine::postgres].number("SELECT COUNT(*) FROM pg_locks WHERE NOT granted") > 0; }));
  rival.execute("mysql", Bank::deposit_sql(1));
  rival.commit();
  CHECK(commits_of(futures) == std::vector{true, true});
  CHECK(figure(manager, "deadlocks_total") == 0);
  CHECK(bank.balances() == bank.everywhere(103));
}

TEST_CASE("a group that waits in one database does not hold up the batches for another") {
  Bank bank(both_servers, patient);
  Manager manager;
  const RowLock lock(bank[Engine::mysql], 1);
  Future waiting = manager.commit_async(Batch().add("mysql", Bank::deposit_sql(1)), {.combine = true});
  manager.commit(Batch().add("postgres", Bank::deposit_sql(1)), {.combine = true});
  CHECK(waiting.wait_for(0s) == std::future_status::timeout);
  lock.release();
  waiting.get();
  CHECK(bank.balances() == bank.everywhere(101));
}

}  // namespace
}  // namespace flextx::test
