// examples/outbox, with a real NATS server.
#include <random>

#include "tests/integration/outbox/mailbox.hpp"
#include "tests/support/port.hpp"

namespace flextx::test {
namespace {

// A program that is started again after each kill.
class Daemon {
 public:
  explicit Daemon(std::vector<std::string> command) : command_(std::move(command)) { start(); }

  void start() { process_.emplace(command_); }
  void start_with_last_word(const std::string& word) {
    command_.back() = word;
    start();
  }
  void kill() {
    const int status = process_->kill();
    INFO(command_.front() << ": " << process_->errors());
    REQUIRE(status == killed);
    earlier_output_ += process_->output();
    process_.reset();
  }
  std::string output() const { return earlier_output_ + (process_ ? process_->output() : ""); }
  std::string errors() const { return process_->errors(); }
  std::ptrdiff_t lines() const { return std::ranges::count(output(), '\n'); }

 private:
  std::vector<std::string> command_;
  std::optional<Process> process_;
  std::string earlier_output_;
};

class Shipping {
 public:
  // The producer's orders are numbered from 1, and it is told of more each time that it is started again.
  void restart_producer(int more) {
    producer.kill();
    last_ += more;
    producer.start_with_last_word(std::to_string(last_));
  }
  void await_order(int order) const {
    const bool is_reached =
        eventually([&] { return has("order " + std::to_string(order) + ":").match(producer.output()); });
    INFO(producer.errors());
    REQUIRE(is_reached);
  }
  int last() const { return last_; }

  // A kill seldom falls between a commit and its acknowledgement. So the broker is made to forget them all.
  void repeat_all_messages() {
    consumer.kill();
    broker.kill();
    REQUIRE(std::filesystem::remove_all(scratch_ / "broker/jetstream/$G/streams/orders/obs/shipping") > 0);
    broker.start();
    consumer.start();
  }

  void check_each_order_is_shipped_once() {
    await_order(last_);
    Mailbox::await_plans(producer_config_);
    Orders due;
    for (int order = 1; order <= last_; ++order) {
      if (order % 5 != 0) due.insert(order);
    }
    CHECK(column("orders.db", "SELECT id FROM orders") == due);
    // The stream now has every message, and this one comes after them.
    restart_producer(last_ % 5 == 4 ? 2 : 1);
    due.insert(last_);
    const auto shipped = [this] { return column("warehouse.db", "SELECT order_id FROM shipments"); };
    eventually([&] { return consumer.lines() > 0 && std::ranges::includes(shipped(), due); });
    INFO(consumer.errors());
    CHECK(shipped() == due);
  }

 private:
  std::string copy_of(const char* name) const {
    return scratch_.write(name,
                          read_file(std::filesystem::path(FLEXTX_SOURCE_DIR) / "examples/outbox" / name));
  }
  Orders column(const char* file, const char* query) const {
    Orders values;
    for (const auto& row : Client(Engine::sqlite, "sqlite:" + (scratch_ / file).string()).query(query))
      values.insert(std::stoll(row.at(0)));
    return values;
  }

  const Scratch scratch_;
  const Port port_;
  const std::string url_ = "nats://" + port_.endpoint();
  const std::string producer_config_ = copy_of("producer.toml");
  int last_ = 10;

 public:
  Daemon broker{{FLEXTX_NATS_SERVER, "--addr", "127.0.0.1", "--port", std::to_string(port_.number()),
                 "--jetstream", "--store_dir", scratch_ / "broker"}};
  Daemon producer{{FLEXTX_PRODUCER, producer_config_, url_, "1", std::to_string(last_)}};
  Daemon consumer{{FLEXTX_CONSUMER, copy_of("consumer.toml"), url_}};
};

void check_under_kills(int rounds) {
  constexpr int orders_in_a_round = 20;
  std::mt19937 random(1);
  Shipping shipping;
  for (int round = 0; round < rounds; ++round) {
    // Amid its orders, and again with the broker down and messages waiting.
    shipping.restart_producer(orders_in_a_round);
    shipping.await_order(shipping.last() - orders_in_a_round + 1 + static_cast<int>(random() % 10));
    shipping.broker.kill();
    shipping.restart_producer(orders_in_a_round);
    shipping.await_order(shipping.last() - orders_in_a_round + 1 + static_cast<int>(random() % 10));
    shipping.restart_producer(0);
    const std::ptrdiff_t handled = shipping.consumer.lines();
    shipping.broker.start();
    REQUIRE(eventually([&] { return shipping.consumer.lines() > handled; }));
    shipping.consumer.kill();
    shipping.consumer.start();
  }
  shipping.repeat_all_messages();
  shipping.check_each_order_is_shipped_once();
  CHECK_THAT(shipping.consumer.output(), has("shipped before"));
}

TEST_CASE(
    "under kills of producer, broker and consumer, each committed order is shipped once, and no other") {
  check_under_kills(2);
}

TEST_CASE("under a hundred kills, each committed order is shipped once, and no other", "[.slow]") {
  check_under_kills(20);
}

}  // namespace
}  // namespace flextx::test
