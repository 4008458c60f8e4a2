#include "rm_adapters/common/socket.hpp"

#include <netinet/in.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <future>
#include <system_error>

namespace flextx::rm {
namespace {

constexpr std::size_t always_buffered = 8192;  // by the kernel, whether or not the server reads

base::Duration::rep milliseconds_until(base::Instant deadline) {
  return std::chrono::ceil<base::Duration>(deadline - std::chrono::steady_clock::now()).count();
}

}  // namespace

bool wait_for(int descriptor, short events, base::Instant deadline) {
  for (;;) {
    pollfd request{descriptor, events, 0};
    const auto left = std::clamp<base::Duration::rep>(milliseconds_until(deadline), 0, 60'000);
    const int ready = poll(&request, 1, static_cast<int>(left));
    if (ready > 0) return true;
    if ((ready == 0 || errno != EINTR) && base::has_passed(deadline)) return false;
  }
}

Socket::ReadLimit::ReadLimit(const Socket& socket, base::Instant deadline)
    : descriptor_(socket.descriptor_.get()) {
  const auto left = std::max<base::Duration::rep>(milliseconds_until(deadline), 1);  // zero means no limit
  const timeval limit{left / 1000, left % 1000 * 1000};
  socklen_t size = sizeof before_;
  getsockopt(descriptor_, SOL_SOCKET, SO_RCVTIMEO, &before_, &size);
  setsockopt(descriptor_, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
}

Socket::ReadLimit::~ReadLimit() {
  setsockopt(descriptor_, SOL_SOCKET, SO_RCVTIMEO, &before_, sizeof before_);
}

void Socket::attach(int descriptor) {
  const std::lock_guard lock(mutex_);
  descriptor_ = base::Descriptor::duplicate(descriptor);
  if (!descriptor_) throw std::system_error(errno, std::generic_category(), "cannot duplicate a socket");
}

void Socket::detach() {
  const std::lock_guard lock(mutex_);
  descriptor_ = {};
}

bool Socket::wait(short events, base::Instant deadline) const {
  if (!descriptor_) return true;  // the library will report the lost connection
  return wait_for(descriptor_.get(), events, deadline);
}

bool Socket::is_local() const {
  sockaddr_storage peer{};
  socklen_t size = sizeof peer;
  if (getpeername(descriptor_.get(), reinterpret_cast<sockaddr*>(&peer), &size) != 0) return false;
  if (peer.ss_family == AF_INET)
    return ntohl(reinterpret_cast<const sockaddr_in&>(peer).sin_addr.s_addr) >> 24U == IN_LOOPBACKNET;
  return peer.ss_family != AF_INET6 ||
         IN6_IS_ADDR_LOOPBACK(&reinterpret_cast<const sockaddr_in6&>(peer).sin6_addr);
}

void Socket::wait_for_bytes(int count, base::Instant deadline) const {
  const auto set_low_water = [this](int bytes) {
    setsockopt(descriptor_.get(), SOL_SOCKET, SO_RCVLOWAT, &bytes, sizeof bytes);
  };
  set_low_water(count);
  wait(POLLIN, deadline);
  set_low_water(1);
}

bool Socket::send(std::string_view bytes, bool with_next) const {
  const int flags = MSG_NOSIGNAL | MSG_DONTWAIT | (with_next ? MSG_MORE : 0);
  return ::send(descriptor_.get(), bytes.data(), bytes.size(), flags) == std::ssize(bytes);
}

bool Socket::send_all(std::string_view bytes, bool with_next, base::Instant deadline) const {
  const int flags = MSG_NOSIGNAL | MSG_DONTWAIT | (with_next ? MSG_MORE : 0);
  for (;;) {
    const ssize_t count = ::send(descriptor_.get(), bytes.data(), bytes.size(), flags);
    if (count < 0 && errno != EAGAIN && errno != EINTR) return false;
    bytes.remove_prefix(static_cast<std::size_t>(std::max<ssize_t>(count, 0)));
    if (bytes.empty()) return true;
    if (!wait(POLLOUT, deadline)) return false;
  }
}

bool Socket::call_until(base::Instant deadline, const std::function<void()>& library_call) {
  std::promise<void> calling;
  const std::future<void> called = calling.get_future();
  bool is_in_time = false;
  std::thread watchdog = base::start_thread_without_signals([&] {
    is_in_time = called.wait_until(deadline) == std::future_status::ready;
    if (!is_in_time) sever();
  });
  library_call();
  calling.set_value();
  watchdog.join();
  return is_in_time;
}

bool Socket::send_within(base::Duration wait, std::size_t bytes, const std::function<void()>& library_send) {
  if (bytes > always_buffered) return call_until(base::deadline_in(wait), library_send);
  library_send();
  return true;
}

bool Socket::fill(std::string& bytes, std::size_t size, base::Instant deadline) const {
  std::size_t have = bytes.size();
  for (bytes.resize(std::max(have, size)); have < size;) {
    if (!descriptor_ || !wait(POLLIN, deadline)) return false;
    const ssize_t count = recv(descriptor_.get(), bytes.data() + have, size - have, MSG_DONTWAIT);
    if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR)) return false;
    have += static_cast<std::size_t>(std::max<ssize_t>(count, 0));
  }
  return true;
}

void Socket::sever() {
  const std::lock_guard lock(mutex_);
  if (descriptor_) shutdown(descriptor_.get(), SHUT_RDWR);
}

}  // namespace flextx::rm
