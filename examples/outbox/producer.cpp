// A transactional outbox: each order that commits is announced on NATS, and no other. See docs/outbox.md.
//
// Usage: outbox_producer CONFIGURATION NATS_URL FIRST LAST
// Places the orders with those numbers, and then stays to send what is left, until it is stopped.
#include <unistd.h>

#include <flextx/flextx.hpp>
#include <iostream>

#include "broker.hpp"

namespace {

using namespace std::chrono_literals;

// Returns only once the broker has stored the message. A busy service would keep its connections.
void publish(const std::string& url, const flextx::StepContext& step) {
  const outbox::Broker broker(url);
  const std::string body = std::to_string(step.value("order").integer());
  jsPubOptions options;
  jsPubOptions_Init(&options);
  options.MsgId = step.idempotency_key().c_str();  // the same each time that this message is sent
  outbox::check(js_Publish(nullptr, broker.jetstream(), outbox::subject, body.data(),
                           static_cast<int>(body.size()), &options, nullptr));
}

// Stands for any check that fails late.
bool is_declined(int order) { return order % 5 == 0; }

// With its key, an order can be placed again after a crash.
const char* place(flextx::Manager& manager, const flextx::Plan& announcement, int order) try {
  auto tx = manager.begin({.key = "order " + std::to_string(order)});
  tx.execute("orders", "INSERT INTO orders VALUES (:order)", {{"order", order}});
  tx.submit(announcement, {{"order", order}});
  if (is_declined(order)) return "declined";
  tx.commit();
  return "placed";
} catch (const flextx::AlreadyCommitted&) {
  return "placed before";
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 5) throw std::runtime_error("usage: outbox_producer CONFIGURATION NATS_URL FIRST LAST");
  flextx::StepLibrary library;
  library.define({"publish"},
                 [url = std::string(argv[2])](flextx::StepContext& step) { publish(url, step); });
  // This also takes up the messages that earlier runs have left.
  flextx::Manager manager(argv[1], std::move(library));
  manager.transact([](flextx::Transaction& tx) {
    tx.execute("orders", "CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY)");
  });

  const flextx::Plan announcement =
      flextx::PlanBuilder("announce")
          .add(flextx::Step("publish")
                   .run(flextx::Code{"publish"})
                   .retry({.times = flextx::Retry::forever, .every = 100ms, .backoff = 1.5}))
          .build();
  for (int order = std::stoi(argv[3]), last = std::stoi(argv[4]); order <= last; ++order) {
    const char* const outcome = place(manager, announcement, order);
    std::cout << "order " << order << ": " << outcome << '\n' << std::flush;
  }
  pause();
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
