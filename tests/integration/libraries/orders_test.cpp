// The order service in examples/orders.
#include <set>
#include <sstream>

#include "tests/integration/libraries/killer.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/database.hpp"

namespace flextx::test {
namespace {

const std::filesystem::path example = FLEXTX_SOURCE_DIR "/examples/orders";

struct OrderService {
  OrderService() {
    orders.query(read_file(example / "orders.sql"));
    std::istringstream statements(read_file(example / "stock.sql"));
    for (std::string line; std::getline(statements, line);) {
      if (line.ends_with(';')) stock.query(line);
    }
  }

  std::vector<std::string> command(const std::string& requests) const {
    const std::string program = FLEXTX_EXAMPLES "/orders/orders";
    return {"sh", "-c", R"(exec "$0" "$ORDERS_URL" <"$1")", program, scratch.write("requests", requests)};
  }

  static std::string request(int number) {
    return "00000000-0000-4000-8000-" + std::to_string(100'000'000'000 + number) +
           R"( kettle 3 gift {"note": "it's ☕"})"
           "\n";
  }

  Database orders{Engine::postgres};
  Database stock{Engine::mysql};
  Scratch scratch;
  Killer killer;
  Proxy to_orders{Engine::postgres, killer.rule()};
  Proxy to_stock{Engine::mysql, killer.rule()};
  Variable name{"SHOP_NAME", unique_name()};
  Variable orders_url{"ORDERS_URL", orders.url_at(to_orders.port())};
  Variable stock_url{"STOCK_URL", stock.url_at(to_stock.port())};
  Variable config{"FLEXTX_CONFIG", example / "flextx.toml"};
};

TEST_CASE_METHOD(OrderService, "the order service stores each type, and refuses what it cannot place") {
  const Ran ran = run(command(request(1) + request(1) + "nonsense\n" + "no-uuid kettle 1 plain {}\n" +
                              "00000000-0000-4000-8000-000000000000 kettle 998 plain {}\n"));
  CHECK(ran.errors.empty());
  CHECK(ran.output ==
        "placed for 59.97\nplaced earlier\nrefused: write UUID SKU QUANTITY gift|plain DETAILS_IN_JSON\n"
        "refused: the id or the details are malformed\nrefused: it is not in stock\n");
  CHECK(
      orders.query(
          "SELECT id, total, placed_at > now() - interval '1 hour', is_gift, details->>'note' FROM orders") ==
      Rows{{"00000000-0000-4000-8000-100000000001", "59.97", "t", "t", "it's ☕"}});
  CHECK(stock.number("SELECT in_stock FROM items") == 997);
}

TEST_CASE_METHOD(OrderService, "an order that is retried after each kill is neither lost nor doubled") {
  int placed = 0;
  std::set<std::string> answers;
  for (const char* const step :
       {"INSERT INTO orders", "flextx_keys (id", "XA PREPARE", "/decision/", "XA COMMIT"}) {
    for (const bool arrives : {false, true}) {
      CAPTURE(step, arrives);
      const std::vector<std::string> order = command(request(++placed));
      REQUIRE(killer.run(order, step, 1, arrives).status == killed);
      // The service gives up without an answer while the killed one's locks are held.
      Ran retry{};
      REQUIRE(eventually([&] { return (retry = run(order)).status == 0; }));
      answers.insert(retry.output);
    }
  }
  CHECK(answers == std::set<std::string>{"placed for 59.97\n", "placed earlier\n"});
  CHECK(eventually([&] { return run_cli({"recover"}).status == 0 && stock.prepared().empty(); }));
  CHECK(orders.number("SELECT COUNT(*) FROM orders") == placed);
  CHECK(stock.query("SELECT order_id FROM reservations ORDER BY 1") ==
        orders.query("SELECT id FROM orders ORDER BY 1"));
  CHECK(stock.number("SELECT in_stock FROM items") == 1000 - (3 * placed));
}

}  // namespace
}  // namespace flextx::test
