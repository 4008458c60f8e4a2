#pragma once

#include <poll.h>
#include <sys/time.h>

#include <functional>
#include <mutex>
#include <string>
#include <string_view>

#include "base/clock.hpp"
#include "base/process.hpp"

namespace flextx::rm {

// For poll's events. False if the deadline comes first.
bool wait_for(int descriptor, short events, base::Instant deadline);

// An adapter's own hold on a client library's socket. The library may close its descriptor at any time, so
// only a duplicate can safely be shut down from another thread.
class Socket {
 public:
  // While it lives, a library's blocking read gives up after as long as there is until the deadline.
  class ReadLimit {
   public:
    ReadLimit(const Socket& socket, base::Instant deadline);
    ~ReadLimit();
    ReadLimit(const ReadLimit&) = delete;
    ReadLimit& operator=(const ReadLimit&) = delete;

   private:
    int descriptor_;
    timeval before_{};
  };

  void attach(int descriptor);
  void detach();

  bool wait(short events, base::Instant deadline) const;
  // Waits for that many bytes, to spare a wake-up for the first of two replies. It may return sooner.
  void wait_for_bytes(int count, base::Instant deadline) const;
  // True as well if nothing is attached.
  bool is_closed() const { return !descriptor_ || wait(POLLRDHUP, {}); }

  // Whether it is a Unix socket, or leads to a loopback address.
  bool is_local() const;

  // A connection that has been silent for a while may have died, which only a round trip reveals.
  void note_reply() { trusted_until_ = base::deadline_in(base::Duration(10)); }
  bool is_surely_alive() const { return !base::has_passed(trusted_until_) && !is_closed(); }

  // A few bytes, which can wait to leave in one packet with whatever is sent next. False if not all were
  // taken.
  bool send(std::string_view bytes, bool with_next) const;
  // The same for any number of bytes, for which it waits until the deadline.
  bool send_all(std::string_view bytes, bool with_next, base::Instant deadline) const;
  // Runs a library's blocking call, which must not throw, while another thread keeps the time. False if it
  // took too long, for which the socket has been severed.
  bool call_until(base::Instant deadline, const std::function<void()>& library_call);
  // The same for a send of that many bytes. A short one cannot block, and needs no thread.
  bool send_within(base::Duration wait, std::size_t bytes, const std::function<void()>& library_send);
  // Reads until there are that many bytes, and no more. False if they do not come.
  bool fill(std::string& bytes, std::size_t size, base::Instant deadline) const;

  // Fails whatever is blocked on the socket, and whatever comes later. Any thread may call it.
  void sever();

 private:
  std::mutex mutex_;
  base::Descriptor descriptor_;
  base::Instant trusted_until_{};
};

}  // namespace flextx::rm
