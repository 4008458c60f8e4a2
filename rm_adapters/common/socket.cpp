#include "rm_adapters/common/socket.hpp"

#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <system_error>

namespace flextx::rm {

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
  for (;;) {
    const auto left = std::chrono::ceil<base::Duration>(deadline - std::chrono::steady_clock::now());
    pollfd request{descriptor_.get(), events, 0};
    const int ready =
        poll(&request, 1, static_cast<int>(std::clamp<base::Duration::rep>(left.count(), 0, 60'000)));
    if (ready > 0) return true;
    if ((ready == 0 || errno != EINTR) && base::has_passed(deadline)) return false;
  }
}

bool Socket::send_with_next(std::string_view bytes) const {
  return send(descriptor_.get(), bytes.data(), bytes.size(), MSG_MORE | MSG_NOSIGNAL | MSG_DONTWAIT) ==
         std::ssize(bytes);
}

void Socket::sever() {
  const std::lock_guard lock(mutex_);
  if (descriptor_) shutdown(descriptor_.get(), SHUT_RDWR);
}

}  // namespace flextx::rm
