// Transactions whose end is late, or is not known at once.
#include "tests/integration/outbox/mailbox.hpp"
#include "tests/integration/services/services.hpp"

namespace flextx::test {
namespace {

constexpr const char* brief_delivery = "[timeouts]\ndelivery = '50ms'\n";

std::filesystem::path config_through(const Proxy& proxy, Bank& bank, Engine engine) {
  return bank.scratch().write("proxied.toml",
                              boost::replace_first_copy(read_file(bank.config()), bank[engine].url(),
                                                        bank[engine].url_at(proxy.port())));
}

TEST_CASE("after a lone writer's commit goes unanswered, the plan runs if and only if the order is there") {
  const Engine engine = GENERATE(from_range(both_servers));
  const Proxy::Action action = GENERATE(Proxy::Action::cut, Proxy::Action::lose_reply);
  CAPTURE(engine, action);
  Bank bank({engine});
  std::atomic<bool> is_armed = false;
  const Proxy proxy(engine, [&](std::string& request) {
    const bool is_commit = has(engine == Engine::postgres ? "COMMIT" : "ONE PHASE").match(request);
    return is_commit && is_armed.exchange(false) ? action : Proxy::Action::pass;
  });
  Mailbox mailbox;
  Manager manager(config_through(proxy, bank, engine), mailbox.library());
  Transaction tx = manager.begin();
  place(tx, to_string(engine), 1);
  Mailbox::submit(tx, 1);
  is_armed = true;
  CHECK_THROWS_AS(tx.commit(), OutcomeUnknown);
  const Orders due = action == Proxy::Action::cut ? Orders() : Orders{1};
  CHECK(mailbox.final_orders(bank.config()) == due);
  CHECK(orders_in(bank[engine]) == due);
  check_no_markers(bank.databases());
}

TEST_CASE("a plan waits until every branch of its transaction has committed, in whichever run it starts") {
  const auto [late, is_logical, is_taken_over] = GENERATE(table<Engine, bool, bool>(
      {{Engine::postgres, false, false}, {Engine::mysql, false, true}, {Engine::postgres, true, true}}));
  CAPTURE(late, is_logical, is_taken_over);
  const Engine prompt = late == Engine::postgres ? Engine::mysql : Engine::postgres;
  Bank bank(both_servers, brief_delivery, {{}, is_logical ? std::vector{late} : std::vector<Engine>()});
  std::atomic<bool> is_blocked = true;
  std::atomic<int> refusals = 0;
  const auto refuse = [&] { return is_blocked ? (++refusals, Proxy::Action::cut) : Proxy::Action::pass; };
  const Proxy::Rule at_second_phase = [&](std::string& request) {
    return (has("COMMIT PREPARED") || has("XA COMMIT")).match(request) ? refuse() : Proxy::Action::pass;
  };
  const Proxy proxy(late, is_logical ? Proxy::at_logical_commits(refuse) : at_second_phase);
  const std::filesystem::path config = config_through(proxy, bank, late);
  std::atomic<bool> was_early = false;
  const auto look = [&, &database = bank[late]] {
    if (orders_in(database).empty()) was_early = true;
  };
  Mailbox mailbox;
  Manager manager(config, mailbox.library(look));
  manager.transact([&, &last = late](Transaction& tx) {
    for (const Engine engine : {prompt, last}) place(tx, to_string(engine), 1);
    Mailbox::submit(tx, 1);
  });
  if (is_taken_over) manager = Manager(config, mailbox.library(look));
  REQUIRE(eventually([&, before = refusals.load()] { return refusals >= before + 2; }));
  is_blocked = false;
  CHECK(mailbox.final_orders(bank.config()) == Orders{1});
  CHECK_FALSE(was_early);
}

TEST_CASE("a plan of a transaction that has joined another service's follows the caller's decision") {
  Services services;
  Mailbox mailbox;
  Manager shop(services.config("shop"));
  for (const std::string name : {"fees", "stock"}) {
    Manager callee(services.config(name), mailbox.library());
    std::int64_t order = name == "fees" ? 0 : 10;
    for (const Call kind : {Call::last, Call::more_may_follow}) {
      for (const bool commits : {true, false}) {
        Transaction top = shop.begin();
        place(top, "db", ++order);
        Transaction part = callee.join(top.call(name, kind));
        Mailbox::submit(part, order);
        top.end_call(name, part.reply());
        CHECK_FALSE(mailbox.orders().contains(order));
        commits ? top.commit() : top.rollback();
      }
    }
    Mailbox::await_plans(services.config(name));
  }
  CHECK(mailbox.orders() == Orders{1, 3, 11, 13});
}

TEST_CASE("the plan of a service that has voted and exited waits for the caller's decision") {
  const bool commits = GENERATE(true, false);
  Services services;
  Mailbox mailbox;
  Manager shop(services.config("shop"));
  Transaction top = shop.begin();
  place(top, "db", 1);
  {
    Manager callee(services.config("fees"), mailbox.library());
    Transaction part = callee.join(top.call("fees", Call::last));
    Mailbox::submit(part, 1);
    top.end_call("fees", part.reply());
  }
  const Manager restarted(services.config("fees"), mailbox.library());
  CHECK(mailbox.orders().empty());
  commits ? top.commit() : top.rollback();
  CHECK(mailbox.final_orders(services.config("fees")) == (commits ? Orders{1} : Orders()));
}

}  // namespace
}  // namespace flextx::test
