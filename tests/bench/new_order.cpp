// An order of three lines, shaped like TPC-C's new order. The orders are in PostgreSQL and the stock in
// MariaDB.
#include <atomic>
#include <boost/algorithm/string/replace.hpp>
#include <cstdio>
#include <random>
#include <set>

#include "tests/bench/contenders.hpp"
#include "tests/bench/throughput.hpp"

namespace flextx::bench {
namespace {

using test::Bank;
using test::Engine;

constexpr int districts = 10;
constexpr int customers = 3000;
constexpr int items = 10'000;
constexpr std::size_t lines_in_order = 3;

struct OrderStatement {
  Engine engine;
  const char* sql;
  Parameters values;
};

using NewOrder = std::vector<OrderStatement>;

void stock_shop(Bank& bank) {
  bank[Engine::postgres].query(
      "CREATE TABLE district (id int PRIMARY KEY, orders int); "
      "CREATE TABLE customer (id int PRIMARY KEY, discount numeric, name text); "
      "CREATE TABLE orders (id bigint PRIMARY KEY, district int, customer int, entered timestamptz DEFAULT "
      "now()); "
      "CREATE TABLE new_order (id bigint PRIMARY KEY); "
      "CREATE TABLE order_line (id bigint, item int, quantity int, PRIMARY KEY (id, item)); "
      "INSERT INTO district SELECT generate_series(1, " +
      std::to_string(districts) +
      "), 0; "
      "INSERT INTO customer SELECT generate_series(1, " +
      std::to_string(customers) + "), 0.05, 'a customer'");
  bank[Engine::mysql].query(
      "CREATE TABLE stock (item INT PRIMARY KEY, quantity INT DEFAULT 0, orders INT DEFAULT 0)");
  std::string rows = "INSERT INTO stock (item) VALUES (1)";
  for (int item = 2; item <= items; ++item) rows += ", (" + std::to_string(item) + ")";
  bank[Engine::mysql].query(rows);
}

// Its items are in order, so that no two orders deadlock.
NewOrder random_order(std::mt19937& random) {
  static std::atomic<std::int64_t> last_id = 0;
  const auto up_to = [&](int most) { return std::uniform_int_distribution(1, most)(random); };
  const Parameters head{{"id", ++last_id}, {"district", up_to(districts)}, {"customer", up_to(customers)}};
  NewOrder order{{Engine::postgres, "SELECT discount, name FROM customer WHERE id = :customer", head},
                 {Engine::postgres, "UPDATE district SET orders = orders + 1 WHERE id = :district", head},
                 {Engine::postgres,
                  "INSERT INTO orders (id, district, customer) VALUES (:id, :district, :customer)", head},
                 {Engine::postgres, "INSERT INTO new_order VALUES (:id)", head}};
  std::set<int> chosen;
  while (chosen.size() < lines_in_order) chosen.insert(up_to(items));
  for (const int item : chosen)
    order.push_back({Engine::postgres,
                     "INSERT INTO order_line VALUES (:id, :item, 5)",
                     {{"id", head.at("id")}, {"item", item}}});
  for (const int item : chosen)
    order.push_back({Engine::mysql,
                     "UPDATE stock SET quantity = quantity - 5, orders = orders + 1 WHERE item = :item",
                     {{"item", item}}});
  return order;
}

std::unique_ptr<Team> ordering(int clients,
                               const std::function<std::function<void(const NewOrder&)>()>& connect) {
  return threads(clients, [&](int client) -> Transfer {
    return [place = connect(), random = std::mt19937(static_cast<unsigned>(client))]() mutable {
      place(random_order(random));
    };
  });
}

void place_as_batch(Manager& manager, const NewOrder& order, bool combine) {
  Batch batch;
  for (const auto& [engine, sql, values] : order) batch.add(to_string(engine), sql, values).expect_rows(1);
  manager.commit(batch, {.combine = combine});
}

void place_by_execute(Manager& manager, const NewOrder& order) {
  Transaction transaction = manager.begin();
  for (const auto& [engine, sql, values] : order) transaction.execute(to_string(engine), sql, values);
  transaction.commit();
}

void place_plainly(const test::Client& postgres, const test::Client& mysql, const NewOrder& order) {
  for (const test::Client* client : {&postgres, &mysql}) client->query("BEGIN");
  for (const auto& [engine, sql, values] : order) {
    std::string text = sql;
    for (const auto& [name, value] : values)
      boost::replace_all(text, ":" + name, std::to_string(value.integer()));
    (engine == Engine::postgres ? postgres : mysql).query(text);
  }
  for (const test::Client* client : {&postgres, &mysql}) client->query("COMMIT");
}

}  // namespace

bool measure_new_order(const Effort& effort) {
  constexpr int most = 64;
  Bank bank({Engine::postgres, Engine::mysql}, "", {Engine::postgres});
  stock_shop(bank);
  Manager manager;
  const auto each = [](const std::function<void(const NewOrder&)>& place) {
    return ordering(most, [&] { return place; });
  };
  const std::vector<Contender> all{
      {"flextx, combined batches",
       each([&](const NewOrder& order) { place_as_batch(manager, order, true); })},
      {"flextx, a batch", each([&](const NewOrder& order) { place_as_batch(manager, order, false); })},
      {"flextx, execute", each([&](const NewOrder& order) { place_by_execute(manager, order); })},
      {plain_commits, ordering(most, [&] {
         return std::bind_front(place_plainly, bank[Engine::postgres].connect(),
                                bank[Engine::mysql].connect());
       })}};
  std::printf("A new order of ten statements:");
  std::int64_t orders = 0;
  for (const int clients : {1, 16, most}) {
    const Race result = race(all, clients, effort);
    result.print(all.back().name);
    orders += result.transfers;
  }
  if (bank[Engine::postgres].number("SELECT SUM(orders) FROM district") != orders ||
      bank[Engine::mysql].number("SELECT SUM(orders) FROM stock") != orders * std::int64_t{lines_in_order})
    throw std::runtime_error("the stock does not match the orders that were placed");
  std::printf("\nThe stock matches all %lld orders.\n\n", static_cast<long long>(orders));
  return true;
}

}  // namespace flextx::bench
