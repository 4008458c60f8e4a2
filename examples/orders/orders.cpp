// An order service. Orders are in PostgreSQL, which it uses through libpqxx, and the stock is in MySQL.
//
// It reads a request from each line of standard input, and answers it with a line. A client that has had no
// answer sends the same request again, and the order is still placed exactly once.
//
//   UUID SKU QUANTITY gift|plain DETAILS_IN_JSON
#include <flextx/pqxx.hpp>
#include <iostream>
#include <sstream>

namespace {

using namespace std::chrono_literals;

struct Order {
  std::string id;
  std::string sku;
  int quantity = 0;
  bool is_gift = false;
  std::string details;
};

// The order will never be placed as it stands.
struct Refusal : std::runtime_error {
  using std::runtime_error::runtime_error;
};

class OrdersDatabase {
 public:
  explicit OrdersDatabase(std::string url) : url_(std::move(url)), connection_(url_) {}

  // flextx cuts the connection to end a timeout, or a deadlock between the two databases.
  flextx::PqxxConnection& connection() {
    if (!connection_->is_open()) connection_ = flextx::PqxxConnection(url_);
    return connection_;
  }

 private:
  std::string url_;
  flextx::PqxxConnection connection_;
};

Order parse(const std::string& request) {
  Order order;
  std::string wrapping;
  std::istringstream words(request);
  words >> order.id >> order.sku >> order.quantity >> wrapping >> std::ws;
  if (!std::getline(words, order.details) || order.quantity < 1 ||
      (wrapping != "gift" && wrapping != "plain"))
    throw Refusal("write UUID SKU QUANTITY gift|plain DETAILS_IN_JSON");
  order.is_gift = wrapping == "gift";
  return order;
}

// Data access as it was before flextx. Returns the total.
std::string insert_order(pqxx::transaction_base& work, const Order& order, const std::string& price) {
  return work
      .exec(
          "INSERT INTO orders (id, sku, total, placed_at, is_gift, details) "
          "VALUES ($1, $2, $3::numeric * $4, now(), $5, $6) RETURNING total",
          pqxx::params(order.id, order.sku, price, order.quantity, order.is_gift, order.details))
      .one_field()
      .as<std::string>();
}

// Returns the price of one.
flextx::Decimal reserve_stock(flextx::Transaction& tx, const Order& order) {
  const flextx::Parameters values{{"id", order.id},
                                  {"sku", order.sku},
                                  {"quantity", order.quantity},
                                  {"now", std::chrono::system_clock::now()}};
  const flextx::Result taken = tx.execute(
      "stock", "UPDATE items SET in_stock = in_stock - :quantity WHERE sku = :sku AND in_stock >= :quantity",
      values);
  if (taken.row_count != 1) throw Refusal("it is not in stock");
  tx.execute("stock", "INSERT INTO reservations VALUES (:id, :sku, :quantity, :now)", values);
  return tx.execute("stock", "SELECT price FROM items WHERE sku = :sku", values)
      .one()["price"]
      .as<flextx::Decimal>();
}

std::string answer(flextx::Manager& manager, OrdersDatabase& orders, const std::string& request) try {
  const Order order = parse(request);
  const flextx::TransactionOptions options{.timeout = 30s, .key = "order " + order.id, .label = "checkout"};
  return "placed for " + manager.transact(options, [&](flextx::Transaction& tx) {
    const flextx::Decimal price = reserve_stock(tx, order);
    flextx::PqxxWork work(tx, "orders", orders.connection());
    std::string total = insert_order(work, order, price.text());
    work.commit();
    return total;
  });
} catch (const flextx::AlreadyCommitted&) {
  return "placed earlier";
} catch (const Refusal& refusal) {
  return std::string("refused: ") + refusal.what();
} catch (const pqxx::data_exception&) {
  return "refused: the id or the details are malformed";
}

}  // namespace

// After any other failure, OutcomeUnknown included, it ends without an answer. The key makes a retry safe.
int main(int argc, char** argv) try {
  flextx::Manager manager;
  OrdersDatabase orders(argc > 1 ? argv[1] : "");
  for (std::string request; std::getline(std::cin, request);)
    std::cout << answer(manager, orders, request) << '\n' << std::flush;
} catch (const std::exception& error) {
  std::cerr << "orders: " << error.what() << '\n';
  return 1;
}
