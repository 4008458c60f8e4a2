// What the producer and the consumer share: a connection to NATS, and a JetStream stream that is kept on
// disk.
#pragma once

#include <nats/nats.h>

#include <memory>
#include <stdexcept>
#include <string>

namespace outbox {

inline constexpr const char* stream = "orders";
inline constexpr const char* subject = "orders.placed";

template <class Object>
using Owned = std::unique_ptr<Object, void (*)(Object*)>;

inline void check(natsStatus status) {
  if (status != NATS_OK) throw std::runtime_error(std::string("NATS: ") + natsStatus_GetText(status));
}

// It does not reconnect. After a failure, make another.
class Broker {
 public:
  explicit Broker(const std::string& url) {
    natsOptions* options = nullptr;
    check(natsOptions_Create(&options));
    const Owned<natsOptions> owned(options, natsOptions_Destroy);
    check(natsOptions_SetURL(options, url.c_str()));
    check(natsOptions_SetAllowReconnect(options, false));
    natsConnection* connection = nullptr;
    check(natsConnection_Connect(&connection, options));
    connection_.reset(connection);

    jsOptions patience;
    jsOptions_Init(&patience);
    patience.Wait = 2000;  // milliseconds
    jsCtx* context = nullptr;
    check(natsConnection_JetStream(&context, connection, &patience));
    context_.reset(context);
    require_stream();
  }

  jsCtx* jetstream() const { return context_.get(); }

 private:
  void require_stream() const {
    const char* only_subject = subject;
    jsStreamConfig config;
    jsStreamConfig_Init(&config);
    config.Name = stream;
    config.Subjects = &only_subject;
    config.SubjectsLen = 1;
    config.Storage = js_FileStorage;
    check(js_AddStream(nullptr, jetstream(), &config, nullptr, nullptr));
  }

  Owned<natsConnection> connection_{nullptr, natsConnection_Destroy};
  Owned<jsCtx> context_{nullptr, jsCtx_Destroy};
};

}  // namespace outbox
