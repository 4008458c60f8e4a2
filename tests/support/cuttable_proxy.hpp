// A TCP relay on loopback that can be cut.
#pragma once

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

namespace flextx::test {

class CuttableProxy {
 public:
  explicit CuttableProxy(unsigned target_port) : target_(loopback(target_port)) {
    socklen_t size = sizeof address_;
    auto* const address = reinterpret_cast<sockaddr*>(&address_);
    if (bind(listener_, address, size) != 0 || listen(listener_, SOMAXCONN) != 0 ||
        getsockname(listener_, address, &size) != 0) {
      throw std::system_error(errno, std::generic_category(), "cannot listen on loopback");
    }
    thread_ = std::jthread([this](const std::stop_token& stop) { serve(stop); });
  }

  ~CuttableProxy() {
    thread_ = {};
    for (const pollfd& end : ends_) close(end.fd);
  }

  unsigned port() const { return ntohs(address_.sin_port); }
  // While there is a cut nothing passes, not even the end of a connection. What was held up arrives late.
  void cut() { ++cuts_; }
  void mend() { --cuts_; }

 private:
  static constexpr int tick_ms = 20;

  static sockaddr_in loopback(unsigned port) {
    return {AF_INET, htons(static_cast<std::uint16_t>(port)), {htonl(INADDR_LOOPBACK)}};
  }
  static int new_socket() { return socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0); }

  void serve(const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      poll(ends_.data(), cuts_ > 0 ? 0 : ends_.size(), tick_ms);
      if (cuts_ > 0) continue;
      for (std::size_t i = 1; i < ends_.size(); i += 2) {
        if (pass(ends_[i], ends_[i + 1]) && pass(ends_[i + 1], ends_[i])) continue;
        close(std::exchange(ends_[i].fd, -1));
        close(std::exchange(ends_[i + 1].fd, -1));
      }
      std::erase_if(ends_, [](const pollfd& end) { return end.fd < 0; });
      if (std::exchange(ends_.front().revents, 0) != 0) admit();
    }
  }

  void admit() {
    const std::array pair{accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC), new_socket()};
    const bool joined =
        pair[0] >= 0 && connect(pair[1], reinterpret_cast<const sockaddr*>(&target_), sizeof target_) == 0;
    const int on = 1;
    for (const int end : pair) {
      setsockopt(end, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
      if (joined) ends_.push_back({end, POLLIN, 0});
      if (!joined) close(end);
    }
  }

  // False once the connection has ended.
  static bool pass(pollfd& from, const pollfd& to) {
    if (std::exchange(from.revents, 0) == 0) return true;
    std::array<char, 16384> bytes{};
    const ssize_t size = read(from.fd, bytes.data(), bytes.size());
    return size > 0 && send(to.fd, bytes.data(), static_cast<std::size_t>(size), MSG_NOSIGNAL) == size;
  }

  const sockaddr_in target_;
  sockaddr_in address_ = loopback(0);
  const int listener_ = new_socket();
  std::vector<pollfd> ends_{{listener_, POLLIN, 0}};  // the listener, then each client with its server
  std::atomic<int> cuts_ = 0;
  std::jthread thread_;
};

}  // namespace flextx::test
