// Ships each order that the producer announces, once, however often its message arrives. See docs/outbox.md.
//
// Usage: outbox_consumer CONFIGURATION NATS_URL
#include <flextx/flextx.hpp>
#include <iostream>
#include <thread>

#include "broker.hpp"

namespace {

using namespace std::chrono_literals;

// The message's id is the transaction's key, so a repeat changes nothing.
void ship(flextx::Manager& manager, natsMsg* message) {
  const char* id = nullptr;
  outbox::check(natsMsgHeader_Get(message, "Nats-Msg-Id", &id));
  const std::string order(natsMsg_GetData(message), static_cast<std::size_t>(natsMsg_GetDataLength(message)));
  try {
    manager.transact({.key = id}, [&](flextx::Transaction& tx) {
      tx.execute("warehouse", "INSERT INTO shipments VALUES (:order)", {{"order", std::stoi(order)}});
    });
    std::cout << "order " << order << ": shipped\n" << std::flush;
  } catch (const flextx::AlreadyCommitted&) {
    std::cout << "order " << order << ": shipped before\n" << std::flush;
  }
}

outbox::Owned<natsSubscription> subscribe(const outbox::Broker& broker) {
  constexpr const char* name = "shipping";
  jsConsumerConfig config;
  jsConsumerConfig_Init(&config);
  config.Durable = name;
  config.AckPolicy = js_AckExplicit;
  config.AckWait = std::chrono::nanoseconds(1s).count();  // then the broker sends the message again
  outbox::check(js_AddConsumer(nullptr, broker.jetstream(), outbox::stream, &config, nullptr, nullptr));
  natsSubscription* subscription = nullptr;
  outbox::check(
      js_PullSubscribe(&subscription, broker.jetstream(), outbox::subject, name, nullptr, nullptr, nullptr));
  return {subscription, natsSubscription_Destroy};
}

// Until something fails.
void consume(flextx::Manager& manager, const std::string& url) {
  const outbox::Broker broker(url);
  const auto subscription = subscribe(broker);
  for (;;) {
    natsMsgList fetched{};
    const natsStatus status = natsSubscription_Fetch(&fetched, subscription.get(), 1, 1000, nullptr);
    if (status == NATS_TIMEOUT) continue;
    outbox::check(status);
    const outbox::Owned<natsMsgList> owned(&fetched, natsMsgList_Destroy);
    ship(manager, fetched.Msgs[0]);
    // Only after the commit. A crash in between brings the message again.
    outbox::check(natsMsg_Ack(fetched.Msgs[0], nullptr));
  }
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 3) throw std::runtime_error("usage: outbox_consumer CONFIGURATION NATS_URL");
  flextx::Manager manager(argv[1]);
  // The table has no primary key, so only the transaction's key keeps an order from being shipped twice.
  manager.transact([](flextx::Transaction& tx) {
    tx.execute("warehouse", "CREATE TABLE IF NOT EXISTS shipments (order_id INTEGER)");
  });
  for (;; std::this_thread::sleep_for(200ms)) {
    try {
      consume(manager, argv[2]);
    } catch (const std::runtime_error& error) {
      std::cerr << error.what() << "; trying again\n";
    }
  }
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
