#pragma once

#include <poll.h>

#include <mutex>
#include <string_view>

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

  // A few bytes, which wait to leave in one packet with whatever is sent next. False if not all were taken.
  bool send_with_next(std::string_view bytes) const;

  // Fails whatever is blocked on the socket, and whatever comes later. Any thread may call it.
  void sever();

 private:
  std::mutex mutex_;
  base::Descriptor descriptor_;
};

}  // namespace flextx::rm
