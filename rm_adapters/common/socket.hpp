#pragma once

#include <poll.h>

#include <mutex>

#include "base/clock.hpp"
#include "base/descriptor.hpp"

namespace flextx::rm {

// An adapter's own hold on a client library's socket. The library may close its descriptor at any time, so
// only a duplicate can safely be shut down from another thread.
class Socket {
 public:
  void attach(int descriptor);
  void detach();

  // False if the deadline comes first.
  bool wait(short events, base::Instant deadline) const;
  // True as well if nothing is attached.
  bool is_closed() const { return !descriptor_ || wait(POLLRDHUP, {}); }

  // While a TCP socket is corked, what is sent on it waits to leave in one packet.
  void cork(bool on) const;

  // Fails whatever is blocked on the socket, and whatever comes later. Any thread may call it.
  void sever();

 private:
  std::mutex mutex_;
  base::Descriptor descriptor_;
};

}  // namespace flextx::rm
