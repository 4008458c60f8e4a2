// An application's own participants.
#include <flextx/flextx.h>

#include <fstream>

#include "tests/integration/nesting/witness.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

using namespace ots;
namespace fs = std::filesystem;

// Prepared, it is a file named by its key. Committed, that file has been renamed.
class Parcel : public Resource {
 public:
  Parcel(fs::path directory, std::string dies_at)
      : directory_(std::move(directory)), dies_at_(std::move(dies_at)) {}

  static ResourceFactory factory(const fs::path& directory) {
    return [directory] {
      ResourceFactory::result_type found;
      for (const auto& file : fs::directory_iterator(directory)) {
        if (file.path().filename() == "delivered") continue;
        auto parcel = std::make_shared<Parcel>(directory, "");
        parcel->key = file.path().filename();
        found[parcel->key] = parcel;
      }
      return found;
    };
  }

  Vote prepare() override {
    std::ofstream(directory_ / key) << "parcel";
    if (dies_at_ == "prepare") raise(SIGKILL);
    return Vote::commit;
  }
  void commit() override {
    if (dies_at_ == "commit") raise(SIGKILL);
    if (fs::exists(directory_ / key)) fs::rename(directory_ / key, directory_ / "delivered");
  }
  void rollback() override { fs::remove(directory_ / key); }

  std::string key;

 private:
  fs::path directory_;
  std::string dies_at_;
};

TEST_CASE("a callback of a transaction that is not the thread's gets no handle") {
  Bank bank({Engine::sqlite});
  Current::begin();
  const auto witness = std::make_shared<Witness>();
  current().register_synchronization(witness);
  witness->acts["before"] = [] { CHECK(flextx_sqlite("sqlite") == nullptr); };
  CHECK_THROWS_WITH(Current::suspend()->get_terminator().commit(), has("resume it and then commit"));
}

TEST_CASE("a callback may roll back or throw anything or destroy its transaction") {
  const std::string deed = GENERATE("roll back", "throw", "destroy");
  CAPTURE(deed);
  Bank bank({Engine::sqlite});
  Manager manager;
  std::optional<Transaction> transaction = manager.begin(1h);
  transaction->execute("sqlite", Bank::deposit_sql(1));
  const auto witness = std::make_shared<Witness>();
  transaction->coordinator().register_synchronization(witness);
  witness->acts["before"] = [&] {
    deed == "throw" ? throw 1 : (deed == "roll back" ? transaction->rollback() : void());
  };
  witness->acts["after commit"] = [&] { transaction.reset(); };
  if (deed == "destroy") CHECK_NOTHROW(transaction->commit());
  if (deed != "destroy") CHECK_THROWS_AS(transaction->commit(), RolledBack);
  CHECK(bank.balances() == bank.everywhere(deed == "destroy" ? 101 : 100));
}

TEST_CASE("a resource may destroy its transaction while that rolls back") {
  const OwnKind kind;
  Bank bank({Engine::postgres});
  Manager manager;
  std::optional<Transaction> transaction = manager.begin();
  transaction->execute("postgres", Bank::deposit_sql(1));
  const auto witness = std::make_shared<Witness>();
  transaction->coordinator().register_resource("own", witness);
  witness->acts["rollback"] = [&] { transaction.reset(); };
  transaction->rollback();
  CHECK(witness->heard == "rollback");
  CHECK(bank.balances() == bank.everywhere(100));
}

TEST_CASE("a lone resource has its decision logged unless it commits in one phase by itself") {
  struct Quick : Witness {
    bool has_one_phase() const override { return true; }
    void commit_one_phase() override { hear("one phase"); }
  };
  const OwnKind kind;
  Bank bank({Engine::sqlite});
  for (const auto& witness :
       {std::make_shared<Witness>(), std::shared_ptr<Witness>(std::make_shared<Quick>())}) {
    Current::begin();
    current().register_resource("own", witness);
    witness->acts["commit"] = [] { throw std::runtime_error("not now"); };
    Current::commit();
    CHECK(witness->heard == (witness->has_one_phase() ? "one phase" : "prepare, commit, commit"));
  }
}

TEST_CASE("an application's resource votes beside the databases") {
  const auto [vote, heard, balance] =
      GENERATE(table<Vote, std::string, int>({{Vote::commit, "prepare, commit", 101},
                                              {Vote::read_only, "prepare", 101},
                                              {Vote::rollback, "prepare", 100}}));
  const OwnKind kind;
  Bank bank;
  Current::begin();
  bank.deposit(1);
  const auto witness = enlist_witness();
  witness->vote = vote;
  CHECK(tx_commit() == (balance == 101 ? TX_OK : TX_ROLLBACK));
  CHECK(witness->heard == heard);
  CHECK(bank.balances() == bank.everywhere(balance));
}

TEST_CASE("a resource that throws is rolled back before its vote and told again after it") {
  const auto [call, heard, code] = GENERATE(table<std::string, std::string, int>(
      {{"prepare", "prepare, rollback", TX_ROLLBACK}, {"commit", "prepare, commit, commit", TX_OK}}));
  const OwnKind kind;
  Bank bank({Engine::sqlite});
  Current::begin();
  bank.deposit(1);
  const auto witness = enlist_witness();
  witness->acts[call] = [] { throw std::runtime_error("not now"); };
  CHECK(tx_commit() == code);
  CHECK(witness->heard == heard);
  CHECK(std::string(flextx_last_error()) == (code == TX_OK ? "" : "own: not now"));
}

TEST_CASE("a resource's heuristic outcome is logged and reported if that is asked for") {
  const bool reports = GENERATE(true, false);
  const OwnKind kind;
  Bank bank({Engine::sqlite});
  Current::begin();
  bank.deposit(1);
  const auto witness = enlist_witness();
  witness->acts["commit"] = [] { throw HeuristicRollback("the operator lost patience"); };
  if (reports) CHECK_THROWS_AS(Current::commit(true), HeuristicMixed);
  if (!reports) CHECK_NOTHROW(Current::commit(false));
  CHECK(witness->heard == "prepare, commit, forget");
  CHECK_THAT(run_cli({"recover"}).output, has("the operator lost patience"));
}

TEST_CASE("a resource is found again after a crash through its factory") {
  const auto [step, balance] = GENERATE(table<std::string, int>({{"prepare", 100}, {"commit", 101}}));
  const Protocols protocols = GENERATE(Protocols{}, Protocols{Engine::postgres});
  CAPTURE(step, protocols);
  const Scratch parcels;
  Bank bank({Engine::postgres}, "", protocols);
  const OwnKind kind(Parcel::factory(parcels.path()));
  Process program([&, &dies_at = step] {
    Current::begin();
    bank.deposit(1);
    const auto parcel = std::make_shared<Parcel>(parcels.path(), dies_at);
    parcel->key = current().register_resource("own", parcel).key();
    return tx_commit();
  });
  REQUIRE(program.wait() == killed);
  if (step == "commit")
    CHECK(eventually(
        [] { return run_cli({"recover"}).output.find("or factory is known") != std::string::npos; }));
  {
    const Manager manager;
    CHECK(eventually(
        [&] { return Parcel::factory(parcels.path())().empty() && bank.leftovers().size() == 1; }));
  }
  CHECK(fs::exists(parcels / "delivered") == (step == "commit"));
  CHECK(bank.balances() == bank.everywhere(balance));
}

TEST_CASE("a recovery coordinator tells a resource the outcome") {
  const OwnKind kind;
  Bank bank({Engine::sqlite});
  Current::begin();
  bank.deposit(1);
  const auto witness = std::make_shared<Witness>();
  CHECK_THROWS_WITH(current().register_resource("other", witness), has("call register_factory first"));
  const RecoveryCoordinator recovery = current().register_resource("own", witness);
  std::vector<Status> told;
  witness->acts["prepare"] = witness->acts["commit"] = [&] { told.push_back(recovery.replay_completion()); };
  Current::commit();
  CHECK((told == std::vector{Status::in_doubt, Status::committed}));
}

TEST_CASE("resources hear of the children that they were registered in") {
  const OwnKind kind;
  Bank bank({Engine::sqlite});
  Current::begin();
  const std::string top = Current::get_transaction_name();
  const auto watcher = std::make_shared<Witness>();
  CHECK_THROWS_AS(current().register_subtran_aware(watcher), NotSubtransaction);
  Current::begin();
  const auto undone = enlist_witness();
  Current::rollback();
  Current::begin();
  Current::begin();
  current().register_subtran_aware(watcher);
  const auto kept = enlist_witness();
  Current::commit();
  Current::commit();
  Current::commit();
  CHECK(undone->heard == "rollback, undo");
  CHECK(watcher->heard == "into " + top + "/2");
  CHECK(kept->heard == "into " + top + "/2, into " + top + ", prepare, commit");
}

TEST_CASE("a volatile participant of a child hears what became of that child's work") {
  const bool inner_commits = GENERATE(false, true);
  const bool outer_commits = GENERATE(false, true);
  Bank bank({Engine::sqlite});
  Manager manager;
  Transaction top = manager.begin();
  Transaction outer = top.child();
  Transaction inner = outer.child();
  inner.execute("sqlite", Bank::deposit_sql(1));
  const auto witness = std::make_shared<Witness>();
  inner.coordinator().register_synchronization(witness);
  inner_commits ? inner.commit() : inner.rollback();
  outer_commits ? outer.commit() : outer.rollback();
  top.commit();
  const bool is_kept = inner_commits && outer_commits;
  CHECK(witness->heard == (is_kept ? "before, after commit" : "after rollback"));
  CHECK(bank.balances() == bank.everywhere(is_kept ? 101 : 100));
}

TEST_CASE("a volatile participant can still work or refuse and costs no log write") {
  const bool refuses = GENERATE(false, true);
  Bank bank({Engine::postgres});
  Manager manager;
  const std::string log_before = read_file(bank.run_paths().at(0));
  Transaction transaction = manager.begin();
  const auto witness = std::make_shared<Witness>();
  transaction.coordinator().register_synchronization(witness);
  witness->acts["before"] = [&] {
    transaction.execute("postgres", Bank::deposit_sql(1));
    CHECK_THROWS_WITH(transaction.commit(), has("ending already"));
    if (refuses) throw std::runtime_error("the cache is stale");
  };
  if (refuses) CHECK_THROWS_WITH(transaction.commit(), has("the cache is stale"));
  if (!refuses) transaction.commit();
  CHECK(witness->heard == (refuses ? "before, after rollback" : "before, after commit"));
  CHECK(bank.balances() == bank.everywhere(refuses ? 100 : 101));
  CHECK((read_file(bank.run_paths().at(0)) == log_before));
}

}  // namespace
}  // namespace flextx::test
