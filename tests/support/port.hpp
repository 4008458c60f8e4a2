#pragma once

#include <netinet/in.h>
#include <sys/socket.h>

#include <string>
#include <system_error>

#include "base/process.hpp"

namespace flextx::test {

// Keeps a port on loopback from others, while flextx's listeners can come and go on it.
class Port {
 public:
  Port() {
    const int on = 1;
    for (const int option : {SO_REUSEADDR, SO_REUSEPORT})
      setsockopt(socket_.get(), SOL_SOCKET, option, &on, sizeof on);
    socklen_t size = sizeof address_;
    auto* const address = reinterpret_cast<sockaddr*>(&address_);
    if (bind(socket_.get(), address, size) != 0 || getsockname(socket_.get(), address, &size) != 0)
      throw std::system_error(errno, std::generic_category(), "no port is to be had");
  }

  unsigned number() const { return ntohs(address_.sin_port); }
  std::string endpoint() const { return "127.0.0.1:" + std::to_string(number()); }

 private:
  base::Descriptor socket_ =
      base::Descriptor::make([] { return socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0); });
  sockaddr_in address_{AF_INET, 0, {htonl(INADDR_LOOPBACK)}};
};

}  // namespace flextx::test
