#include "base/net/stream.hpp"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <climits>
#include <system_error>

namespace flextx::net {
namespace {

using Addresses = std::unique_ptr<addrinfo, decltype(&freeaddrinfo)>;

[[noreturn]] void fail(int error) { throw std::runtime_error(std::generic_category().message(error)); }

[[noreturn]] void fail_tls(const std::string& subject) {
  const unsigned long first = ERR_get_error();
  ERR_clear_error();
  const char* const reason = ERR_reason_error_string(first);
  throw std::runtime_error(subject + ": " +
                           (ERR_SYSTEM_ERROR(first) ? std::generic_category().message(ERR_GET_REASON(first))
                                                    : (reason != nullptr ? reason : "it failed")));
}

Addresses resolve(const Endpoint& endpoint) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(endpoint.host.c_str(), endpoint.port.c_str(), &hints, &found); error != 0)
    throw std::runtime_error(gai_strerror(error));
  return {found, freeaddrinfo};
}

base::Descriptor open_socket(const addrinfo& address) {
  auto made = base::Descriptor::make(
      [&] { return socket(address.ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0); });
  if (!made) fail(errno);
  return made;
}

void turn_on(const base::Descriptor& socket, int level, int option) {
  const int on = 1;
  setsockopt(socket.get(), level, option, &on, sizeof on);
}

Tls new_context(const SSL_METHOD* method) {
  Tls context(SSL_CTX_new(method), SSL_CTX_free);
  if (!context) fail_tls("TLS");
  SSL_CTX_set_min_proto_version(context.get(), TLS1_2_VERSION);
  return context;
}

}  // namespace

Tls tls_for_client(const base::Path& authority) {
  Tls context = new_context(TLS_client_method());
  SSL_CTX_set_verify(context.get(), SSL_VERIFY_PEER, nullptr);
  const int loaded = authority.empty()
                         ? SSL_CTX_set_default_verify_paths(context.get())
                         : SSL_CTX_load_verify_locations(context.get(), authority.c_str(), nullptr);
  if (loaded != 1) fail_tls("cannot use the certificates in " + authority.string());
  return context;
}

Tls tls_for(const ListenerSettings& listener) {
  if (listener.certificate.empty()) return nullptr;
  Tls context = new_context(TLS_server_method());
  // Without this, a key with a passphrase would prompt on the terminal.
  SSL_CTX_set_default_passwd_cb(context.get(), [](char*, int, int, void*) { return 0; });
  if (SSL_CTX_use_certificate_chain_file(context.get(), listener.certificate.c_str()) != 1)
    fail_tls("cannot use the certificate " + listener.certificate.string());
  if (SSL_CTX_use_PrivateKey_file(context.get(), listener.key.c_str(), SSL_FILETYPE_PEM) != 1 ||
      SSL_CTX_check_private_key(context.get()) != 1)
    fail_tls("cannot use the key " + listener.key.string());
  return context;
}

std::string to_text(const Endpoint& endpoint) {
  const bool is_ipv6 = endpoint.host.find(':') != std::string::npos;
  return (is_ipv6 ? "[" + endpoint.host + "]" : endpoint.host) + ":" + endpoint.port;
}

base::Descriptor listen_on(const Endpoint& endpoint, bool is_shared) try {
  const Addresses address = resolve(endpoint);
  base::Descriptor socket = open_socket(*address);
  turn_on(socket, SOL_SOCKET, SO_REUSEADDR);
  if (is_shared) turn_on(socket, SOL_SOCKET, SO_REUSEPORT);
  if (bind(socket.get(), address->ai_addr, address->ai_addrlen) == 0 && listen(socket.get(), SOMAXCONN) == 0)
    return socket;
  if (errno != EADDRINUSE || !is_shared) fail(errno);
  throw std::runtime_error("the address is in use; only flextx's processes of one user can share it");
} catch (const std::runtime_error& error) {
  throw std::runtime_error("cannot listen on " + to_text(endpoint) + ": " + error.what());
}

Stream::Stream(const Endpoint& server, const Tls& tls, base::Instant deadline, Cancellation cancelled)
    : deadline_(deadline), cancelled_(cancelled) {
  const Addresses addresses = resolve(server);
  int error = 0;
  for (const addrinfo* address = addresses.get(); address != nullptr; address = address->ai_next) {
    socket_ = open_socket(*address);
    error = connect(socket_.get(), address->ai_addr, address->ai_addrlen) == 0 ? 0 : errno;
    if (error == EINPROGRESS) {
      await(POLLOUT);
      socklen_t size = sizeof error;
      getsockopt(socket_.get(), SOL_SOCKET, SO_ERROR, &error, &size);
    }
    if (error == 0) break;
  }
  if (error != 0) fail(error);
  start_tls(tls);
  if (!tls_) return;
  SSL_set_connect_state(tls_.get());
  if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(tls_.get()), server.host.c_str()) == 1) return;
  if (SSL_set1_host(tls_.get(), server.host.c_str()) != 1) fail_tls("TLS");
  SSL_set_tlsext_host_name(tls_.get(), server.host.c_str());
}

Stream::Stream(base::Descriptor accepted, const Tls& tls) : socket_(std::move(accepted)) {
  start_tls(tls);
  if (tls_) SSL_set_accept_state(tls_.get());
}

void Stream::start_tls(const Tls& tls) {
  turn_on(socket_, IPPROTO_TCP, TCP_NODELAY);
  if (!tls) return;
  tls_.reset(SSL_new(tls.get()), SSL_free);
  if (!tls_) fail_tls("TLS");
  SSL_set_bio(tls_.get(), BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
}

void Stream::stop_reading() const { shutdown(socket_.get(), SHUT_RD); }

void Stream::sever() const { shutdown(socket_.get(), SHUT_RDWR); }

void Stream::shake_hands() {
  if (tls_ && through_tls([&] { return SSL_do_handshake(tls_.get()); }) == 0)
    throw std::runtime_error("it closed the connection; does it speak TLS?");
}

bool Stream::is_quiet() const {
  if (tls_ && (SSL_has_pending(tls_.get()) == 1 || BIO_ctrl_pending(SSL_get_rbio(tls_.get())) > 0))
    return false;
  pollfd watched{socket_.get(), POLLIN, 0};
  return poll(&watched, 1, 0) == 0;
}

void Stream::await(short event) const {
  constexpr int milliseconds_to_notice = 50;
  const int longest_poll = cancelled_ != nullptr ? milliseconds_to_notice : INT_MAX;
  for (pollfd watched{socket_.get(), event, 0};;) {
    if (cancelled_ != nullptr && *cancelled_) throw std::runtime_error("it was cancelled");
    const auto left = std::chrono::ceil<base::Duration>(deadline_ - std::chrono::steady_clock::now()).count();
    if (poll(&watched, 1, static_cast<int>(std::clamp<std::int64_t>(left, 0, longest_poll))) > 0) return;
    if (base::has_passed(deadline_)) throw std::runtime_error("it did not answer in time");
  }
}

std::size_t Stream::receive(std::span<char> room) const {
  for (;;) {
    await(POLLIN);
    const ssize_t size = recv(socket_.get(), room.data(), room.size(), 0);
    if (size >= 0) return static_cast<std::size_t>(size);
    if (errno != EAGAIN && errno != EINTR) fail(errno);
  }
}

void Stream::send(std::string_view bytes) const {
  while (!bytes.empty()) {
    const ssize_t size = ::send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    if (size < 0 && errno != EAGAIN && errno != EINTR) fail(errno);
    size < 0 ? await(POLLOUT) : bytes.remove_prefix(static_cast<std::size_t>(size));
  }
}

// Repeats a call of OpenSSL's, and carries what it has to say and to hear, until it is done.
template <class Call>
std::size_t Stream::through_tls(Call call) {
  for (std::array<char, 4096> buffer{};;) {
    ERR_clear_error();
    const int result = call();
    const int error = SSL_get_error(tls_.get(), result);
    for (int size = 0; (size = BIO_read(SSL_get_wbio(tls_.get()), buffer.data(), buffer.size())) > 0;)
      send({buffer.data(), static_cast<std::size_t>(size)});
    if (result > 0) return static_cast<std::size_t>(result);
    if (error == SSL_ERROR_ZERO_RETURN) return 0;
    if (const long verified = SSL_get_verify_result(tls_.get()); verified != X509_V_OK)
      throw std::runtime_error(std::string("its certificate is refused: ") +
                               X509_verify_cert_error_string(verified));
    if (error != SSL_ERROR_WANT_READ) fail_tls("TLS");
    if (base::has_passed(deadline_)) throw std::runtime_error("it did not answer in time");
    const std::size_t size = receive(buffer);
    if (size == 0) return 0;
    BIO_write(SSL_get_rbio(tls_.get()), buffer.data(), static_cast<int>(size));
  }
}

std::size_t Stream::read(std::span<char> room) {
  if (!tls_) return receive(room);
  return through_tls([&] { return SSL_read(tls_.get(), room.data(), static_cast<int>(room.size())); });
}

void Stream::write(std::string_view bytes) {
  if (!tls_) return send(bytes);
  if (through_tls([&] { return SSL_write(tls_.get(), bytes.data(), static_cast<int>(bytes.size())); }) == 0)
    throw std::runtime_error("it closed the connection; does it speak TLS?");
}

}  // namespace flextx::net
