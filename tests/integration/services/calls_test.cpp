// Transactions that span services.
#include <future>

#include "tests/integration/operations/desk.hpp"
#include "tests/integration/services/services.hpp"
#include "tests/support/administration.hpp"

namespace flextx::test {
namespace {

using Balances = std::vector<std::int64_t>;
using Action = Proxy::Action;

// Without the inquiries that a subordinate makes when it has waited a while, which go to the superior.
struct Running : Services {
  using Services::Services;

  Transaction pay(int amount = -1) {
    Transaction transaction = shop.begin();
    transaction.execute("db", Bank::deposit_sql(amount));
    return transaction;
  }

  Manager shop{config("shop")};
  Manager stock{config("stock")};
  Manager fees{config("fees")};
};

TEST_CASE("a chain of services commits or rolls back as one with a request for each phase that is left") {
  const Call kind = GENERATE(Call::last, Call::more_may_follow);
  const bool commits = GENERATE(true, false);
  Running services("");
  Transaction top = services.pay(-2);
  Transaction middle = services.stock.join(top.call("stock", kind));
  middle.execute("db", Bank::deposit_sql(1));
  middle.end_call("fees", serve(services.fees, middle.call("fees", kind)));
  top.end_call("stock", middle.reply());
  CHECK(services.bank.prepared_count() == (kind == Call::last ? 2 : 0));
  commits ? top.commit() : top.rollback();
  CHECK(services.settles_at(commits ? Balances{98, 101, 101} : Balances{100, 100, 100}));
  CHECK(services["fees"].requests == (commits && kind != Call::last ? 2 : 1));
}

TEST_CASE("a callee's SQLSTATE and retryability reach each caller on the way") {
  const auto [sql, sqlstate, is_retryable] = GENERATE(table<std::string, std::string, bool>(
      {{Bank::deposit_sql(1), "55P03", true}, {"INSERT INTO accounts VALUES (2, 0)", "23505", false}}));
  const auto failure_of = [](const std::function<void()>& step) {
    try {
      step();
    } catch (const StatementError& error) {
      return std::pair(error.sqlstate(), error.is_retryable());
    }
    return std::pair(std::string("none"), false);
  };
  Running services;
  const Client holder = services.bank[Engine::postgres].connect();
  holder.query("BEGIN; " + Bank::deposit_sql(1));
  Transaction top = services.fees.begin();
  Transaction middle = services.stock.join(top.call("stock"));
  Transaction last = services.shop.join(middle.call("shop"));
  last.execute("db", "SET LOCAL lock_timeout = 1");
  const std::pair expected(sqlstate, is_retryable);
  CHECK(failure_of([&, &failing = sql] { last.execute("db", failing); }) == expected);
  CHECK(failure_of([&] { middle.end_call("shop", last.reply()); }) == expected);
  CHECK(failure_of([&] { top.end_call("stock", middle.reply()); }) == expected);
}

TEST_CASE("transact tries again when a callee votes no after a conflict on its native handle") {
  const Call kind = GENERATE(Call::last, Call::more_may_follow);
  Running services;
  const Client holder = services.bank[Engine::postgres].connect();
  holder.query("BEGIN; " + Bank::deposit_sql(1));
  int attempts = 0;
  services.fees.transact([&](Transaction& top) {
    if (++attempts == 2) holder.query("ROLLBACK");
    Transaction part = services.shop.join(top.call("shop", kind));
    Client(Engine::postgres, part.postgres("db"))
        .succeeds("SET LOCAL lock_timeout = 1; " + Bank::deposit_sql(1));
    top.end_call("shop", part.reply());
  });
  CHECK(attempts == 2);
  CHECK(services.settles_at({101, 100, 100}));
}

TEST_CASE("a callee that only reads hears nothing more and its caller commits in one phase") {
  Running services;
  Transaction top = services.pay();
  top.end_call("fees", serve(services.fees, top.call("fees", Call::last), "SELECT * FROM accounts"));
  const auto logs = [&] {
    std::string all;
    for (const auto& path : services.bank.run_paths()) all += read_file(path);
    return all;
  };
  const std::string before = logs();
  top.commit();
  CHECK(services["fees"].requests == 0);
  CHECK((logs() == before));
  CHECK(services.settles_at({99, 100, 100}));
}

TEST_CASE("a callee that only reads does not put a lone writer under the logical log's limit") {
  const bool callee_writes = GENERATE(false, true);
  CAPTURE(callee_writes);
  Services services;
  std::string config = read_file(services.config("shop"));
  config.insert(config.find("url = ", config.find("[resources.db]")), "protocol = 'logical-log'\n");
  Manager shop(services.bank.scratch().write("shop.toml", config));
  Manager fees(services.config("fees"));
  Transaction top = shop.begin();
  top.end_call("fees", serve(fees, top.call("fees", Call::last),
                             callee_writes ? Bank::deposit_sql(1) : "SELECT * FROM accounts"));
  const auto write_too_much = [&] {
    top.execute("db", Bank::deposit_sql(-1) + " AND :text <> ''", {{"text", std::string(4U << 20U, 'x')}});
  };
  if (callee_writes) {
    CHECK_THROWS_WITH(write_too_much(), has("exceed the logical log's 4 MiB"));
    top.rollback();
  } else {
    write_too_much();
    top.commit();
  }
  CHECK(services.settles_at({callee_writes ? 100 : 99, 100, 100}));
}

TEST_CASE("a further call sees the work of the earlier ones until the callee has voted") {
  Running services;
  Transaction top = services.shop.begin();
  top.end_call("stock", serve(services.stock, top.call("stock")));
  top.end_call("stock", serve(services.stock, top.call("stock", Call::last),
                              "UPDATE accounts SET balance = 2 * balance WHERE id = 1"));
  CHECK_THROWS_WITH(top.call("stock"), has("stock: it has voted"));
  top.commit();
  CHECK(services.settles_at({100, 202, 100}));
}

TEST_CASE("the C calls carry a transaction from one service to another") {
  Services services;
  const auto serve_in_c = [&](const char* token, std::string sql) {
    return std::async(
               std::launch::async,
               [&, token] {
                 std::array<char, FLEXTX_TOKEN_SIZE> reply{};
                 const Variable config("FLEXTX_CONFIG", services.config("stock"));
                 if (tx_open() != TX_OK || flextx_join(token) != TX_OK) return std::string();
                 if (mysql_query(flextx_mysql("db"), sql.c_str()) != 0 || tx_commit() != TX_PROTOCOL_ERROR)
                   return std::string();
                 return flextx_reply(reply.data()) == TX_OK && tx_info(nullptr) == 0
                            ? std::string(reply.data())
                            : "";
               })
        .get();
  };
  // Keeps the callee's manager open between its threads.
  std::promise<void> is_over;
  std::promise<int> is_open;
  const std::jthread keeper([&] {
    setenv("FLEXTX_CONFIG", services.config("stock").c_str(), 1);
    is_open.set_value(tx_open());
    is_over.get_future().wait();
  });
  const std::shared_ptr<void> ends(nullptr, [&](void*) { is_over.set_value(); });
  REQUIRE(is_open.get_future().get() == TX_OK);

  const Variable config("FLEXTX_CONFIG", services.config("shop"));
  std::array<char, FLEXTX_TOKEN_SIZE> token{};
  REQUIRE(tx_open() == TX_OK);
  REQUIRE(tx_begin() == TX_OK);
  Client::enlisted(Engine::postgres, "db").query(Bank::deposit_sql(-1));
  CHECK(flextx_call("nobody", 0, token.data()) == TX_ERROR);
  CHECK(flextx_end_call("stock", "") == TX_PROTOCOL_ERROR);
  REQUIRE(flextx_call("stock", FLEXTX_LAST_CALL, token.data()) == TX_OK);
  const std::string reply = serve_in_c(token.data(), Bank::deposit_sql(1));
  CHECK(tx_commit() == TX_PROTOCOL_ERROR);
  CHECK_THAT(flextx_last_error(), has("stock: a call to it is unanswered"));
  CHECK(flextx_end_call("stock", reply.c_str()) == TX_OK);
  CHECK(tx_commit() == TX_OK);
  CHECK(services.settles_at({99, 101, 100}));
  CHECK(tx_close() == TX_OK);
}

TEST_CASE("a call that is lost or fails leaves the transaction only a rollback") {
  const Call kind = GENERATE(Call::last, Call::more_may_follow);
  const std::string mishap = GENERATE("no reply", "a failed statement", "another call's reply");
  CAPTURE(mishap);
  Running services;
  Transaction top = services.pay();
  Transaction part = services.stock.join(top.call("stock", kind));
  part.execute("db", Bank::deposit_sql(1));
  if (mishap == "a failed statement") CHECK_THROWS(part.execute("db", "SELECT * FROM nothing"));
  std::string reply = part.reply();
  if (mishap == "no reply") reply.clear();
  if (mishap == "another call's reply")
    reply = serve(services.stock, services.shop.begin().call("stock", kind), "SELECT 1");
  CHECK_THROWS_AS(top.end_call("stock", reply), StatementError);
  CHECK_THROWS_WITH(top.commit(), has(mishap == "a failed statement" ? "nothing" : "stock: "));
  CHECK(services.settles_at({100, 100, 100}));
  CHECK_FALSE(is_locked(services.bank[Engine::mysql]));
}

TEST_CASE("a call that fails in a child costs only the child") {
  Running services;
  Transaction top = services.pay();
  {
    Transaction attempt = top.child();
    serve(services.stock, attempt.call("stock", Call::last), Bank::deposit_sql(50));
    CHECK_THROWS(attempt.end_call("stock", ""));
  }
  Transaction attempt = top.child();
  attempt.end_call("stock", serve(services.stock, attempt.call("stock", Call::last)));
  attempt.commit();
  top.commit();
  CHECK(services.settles_at({99, 101, 100}));
}

TEST_CASE("a duplicate of a call is refused or else rolled back") {
  const Call kind = GENERATE(Call::last, Call::more_may_follow);
  Running services;
  Transaction top = services.pay();
  const std::string token = top.call("stock", kind);
  top.end_call("stock", serve(services.stock, token));
  CHECK_THROWS_WITH(services.stock.join(token), has("duplicate"));
  // A second process of that service cannot know.
  Manager twin(services.config("stock"));
  serve(twin, token, Bank::deposit_sql(7, 2));
  top.commit();
  CHECK(eventually([&] { return !is_locked(services.bank[Engine::mysql], 2); }));
  serve(services.stock, token, Bank::deposit_sql(7, 2));
  CHECK(eventually([&] { return !is_locked(services.bank[Engine::mysql], 2); }));
  CHECK(services.settles_at({99, 101, 100}));
  CHECK(services.bank.balances(2) == services.bank.everywhere(100));
}

TEST_CASE("a call that would loop or overlap is refused and changes nothing") {
  Running services;
  Transaction top = services.pay();
  Transaction part = services.stock.join(top.call("stock"));
  CHECK_THROWS_WITH(top.call("stock"), has("a call to it is unanswered"));
  CHECK_THROWS_WITH(part.call("shop"), has("the call would loop"));
  part.execute("db", Bank::deposit_sql(1));
  top.end_call("stock", part.reply());
  top.commit();
  CHECK(services.settles_at({99, 101, 100}));
}

TEST_CASE("the deadline travels with the token") {
  Running services;
  services["shop"].action = Action::cut;
  Transaction top = services.shop.begin(1500ms);
  const std::string late = top.call("fees");
  top.end_call("stock", serve(services.stock, top.call("stock")));
  CHECK(eventually([&] { return !is_locked(services.bank[Engine::mysql]); }));
  CHECK_THROWS_WITH(services.fees.join(late), has("deadline has passed"));
}

TEST_CASE("the caller's timeout frees a callee that has voted") {
  Running services;
  Transaction top = services.shop.begin(1500ms);
  top.end_call("stock", serve(services.stock, top.call("stock", Call::last)));
  CHECK(services.settles_at({100, 100, 100}));
  CHECK_THROWS_AS(top.commit(), RolledBack);
}

TEST_CASE("an operator who rolls a promise back against its superior's commit causes a heuristic outcome") {
  Services services;
  Manager shop(services.config("shop"));
  Transaction top = shop.begin();
  top.execute("db", Bank::deposit_sql(-1));
  {
    Manager fees(services.config("fees"));
    top.end_call("fees", serve(fees, top.call("fees", Call::last)));
  }
  const Variable config("FLEXTX_CONFIG", services.config("fees"));
  const std::string id = listed("promised");
  CHECK(run_cli({"resolve", id, "--rollback"}).status == 1);
  CHECK(run_cli({"resolve", id, "--rollback", "--force"}).status == 3);
  CHECK(listed("heuristic") == id);
  CHECK(run_cli({"forget", id}).status == 0);
  const Manager fees(services.config("fees"));
  CHECK_THROWS_WITH(top.commit(), has("an operator has resolved its part"));
  CHECK(services.settles_at({99, 100, 100}));
}

TEST_CASE("force does not drop a commit that a subordinate has yet to hear") {
  Services services;
  services["shop"].action = services["stock"].action = Action::cut;
  const Manager stock(services.config("stock"));
  {
    Manager shop(services.config("shop"));
    Manager callee(services.config("stock"));
    Transaction top = shop.begin();
    top.execute("db", Bank::deposit_sql(-1));
    top.end_call("stock", serve(callee, top.call("stock", Call::last)));
    top.commit();
  }
  const Variable config("FLEXTX_CONFIG", services.config("shop"));
  CHECK(run_cli({"resolve", listed("committing"), "--commit", "--force"}).status == 3);
  const Manager shop(services.config("shop"));
  services["shop"].action = services["stock"].action = Action::pass;
  CHECK(services.settles_at({99, 101, 100}));
}

TEST_CASE(
    "a subordinate that is told nothing asks and a superior repeats its commit until that is acknowledged") {
  const Action action = GENERATE(Action::cut, Action::lose_reply);
  Running services;
  Transaction top = services.pay();
  top.end_call("stock", serve(services.stock, top.call("stock", Call::last)));
  services["stock"].action = action;
  top.commit();
  CHECK(services.settles_at({99, 101, 100}));
  services.shop = Manager(services.config("fees"));
  CHECK_THAT(services.recover("shop").output, has("has yet to commit there"));
  services["stock"].action = Action::pass;
  CHECK(services.recover("shop").status == 0);
}

TEST_CASE("a subordinate that restarts stays in doubt for as long as its superior cannot be reached") {
  const bool commits = GENERATE(true, false);
  const std::string callee = GENERATE("stock", "fees");
  CAPTURE(commits, callee);
  Services services;
  std::optional<Manager> shop(std::in_place, services.config("shop"));
  Transaction top = shop->begin();
  const std::string token = top.call(callee, Call::last);
  services["shop"].action = Action::cut;
  Process crashing([&] {
    Manager manager(services.config(callee));
    services.bank.scratch().write("reply", serve(manager, token));
    return raise(SIGKILL);
  });
  REQUIRE(crashing.wait() == killed);
  top.end_call(callee, read_file(services.bank.scratch() / "reply"));
  commits ? top.commit() : top.rollback();

  const Ran blind = services.recover(callee);
  CHECK(blind.status == 3);
  CHECK_THAT(blind.output, has("waits for its superior: shop: cannot talk to it"));
  CHECK(services.bank.prepared_count() == 1);

  // It is the superior's successor that answers.
  shop.emplace(services.config("shop"));
  services["shop"].action = Action::pass;
  const Manager restarted(services.config(callee));
  const int gain = commits ? 1 : 0;
  CHECK(
      services.settles_at({100, 100 + (callee == "stock" ? gain : 0), 100 + (callee == "fees" ? gain : 0)}));
  CHECK(eventually([&] { return services.bank.run_files() == 2; }));
}

TEST_CASE("a superior that dies before it decides has its subordinates roll back when it returns") {
  Services services;
  services.configure("shop", "resource = 'db'\n", "");
  services.configure("stock", "resource = 'db'\n", "");
  Process crashing([&] {
    Manager shop(services.config("shop"));
    Transaction top = shop.begin();
    services.bank.scratch().write("token", top.call("stock", Call::last));
    return raise(SIGKILL);
  });
  REQUIRE(crashing.wait() == killed);
  Manager stock(services.config("stock"));
  serve(stock, read_file(services.bank.scratch() / "token"));
  REQUIRE(eventually([&] {
    return services.bank[Engine::mysql].number(
               "SELECT COUNT(*) FROM flextx_log WHERE id NOT LIKE '%/origin/%'") == 2;
  }));
  CHECK(services.bank.prepared_count() == 1);
  const Manager shop(services.config("shop"));
  CHECK(services.settles_at({100, 100, 100}));
}

TEST_CASE("a heuristic outcome at a subordinate reaches the caller") {
  Running services;
  Transaction top = services.stock.begin();
  top.execute("db", Bank::deposit_sql(-1));
  top.end_call("shop", serve(services.shop, top.call("shop", Call::last)));
  const Database& postgres = services.bank[Engine::postgres];
  postgres.finish_by_hand(postgres.prepared().at(0), false);
  CHECK_THROWS_AS(top.commit(), ots::HeuristicMixed);
  for (const char* name : {"shop", "stock"}) CHECK(services.recover(name).status == 3);
}

}  // namespace
}  // namespace flextx::test
