#include "rm_adapters/mysql/address.hpp"

#include <errmsg.h>

#include <cerrno>
#include <optional>
#include <thread>

#include "rm_adapters/common/number.hpp"
#include "rm_adapters/common/socket.hpp"
#include "xa/code.hpp"

namespace flextx::rm::mysql {
namespace {

const char* or_null(const std::string& text) { return text.empty() ? nullptr : text.c_str(); }

#ifdef MARIADB_PACKAGE_VERSION_ID

// After the TLS handshake, Connector/C waits for the login's replies without regard to its connect timeout.
// While this lives, no wait of the handle's lasts longer than that.
class BoundedWaits {
 public:
  BoundedWaits(MYSQL* handle, unsigned seconds) : handle_(handle) {
    limit = std::chrono::seconds(seconds);
    mysql_optionsv(handle_, MARIADB_OPT_IO_WAIT, &wait);
  }
  ~BoundedWaits() { mysql_optionsv(handle_, MARIADB_OPT_IO_WAIT, nullptr); }
  BoundedWaits(const BoundedWaits&) = delete;
  BoundedWaits& operator=(const BoundedWaits&) = delete;

 private:
  static int wait(my_socket socket, my_bool is_read, int /*timeout*/) {
    if (wait_for(socket, is_read != 0 ? POLLIN : POLLOUT, base::deadline_in(limit))) return 1;
    errno = ETIMEDOUT;
    return 0;
  }

  static inline thread_local base::Duration limit{};  // the library passes no context
  MYSQL* handle_;
};

bool log_in(MYSQL* handle, unsigned seconds, bool uses_tls, auto... arguments) {
  std::optional<BoundedWaits> bounded;
  if (uses_tls) bounded.emplace(handle, seconds);
  return mysql_real_connect(handle, arguments...) != nullptr;
}

#else

// Oracle's connect timeout ends with the server's greeting, and a read timeout would stay with the handle.
// The non-blocking call does not tell what it waits for, so it is simply repeated.
bool log_in(MYSQL* handle, unsigned seconds, bool /*uses_tls*/, auto... arguments) {
  const base::Instant deadline = base::deadline_in(std::chrono::seconds(seconds));
  for (;; std::this_thread::sleep_for(std::chrono::milliseconds(1))) {
    const net_async_status status = mysql_real_connect_nonblocking(handle, arguments...);
    if (status != NET_ASYNC_NOT_READY) return status == NET_ASYNC_COMPLETE;
    if (base::has_passed(deadline))
      throw xa::Failure(xa::Code::rm_failed,
                        "the server did not answer within " + std::to_string(seconds) + " s");
  }
}

#endif

}  // namespace

Address::Address(const std::string& url) : url_(Url::parse(url)) {
  if (url_.scheme != "mysql" && url_.scheme != "mariadb")
    bad_url("the URL must start with mysql:// or mariadb://");
  url_.allow_options({"socket", "charset", "connect_timeout", "ssl-mode", "ssl-ca", "ssl-cert", "ssl-key"});
  const std::initializer_list<std::string_view> modes{"DISABLED", "PREFERRED", "REQUIRED", "VERIFY_CA",
                                                      "VERIFY_IDENTITY"};
  if (const std::string mode = url_.option("ssl-mode", modes); !mode.empty()) {
    tls_ = static_cast<Tls>(std::ranges::find(modes, mode) - modes.begin());
  } else if (url_.options.contains("ssl-ca")) {
    tls_ = Tls::verify_identity;
  } else if (url_.options.contains("ssl-cert")) {
    tls_ = Tls::required;
  } else if (!is_local()) {
    tls_ = Tls::preferred;
  }
  if (tls_ == Tls::verify_ca && !url_.options.contains("ssl-ca"))
    bad_url("ssl-mode=VERIFY_CA needs the authority's certificate; add ssl-ca=FILE, or use VERIFY_IDENTITY");
  if (url_.options.contains("connect_timeout")) {
    const std::string seconds = url_.option("connect_timeout");
    connect_timeout_ = parse_number<unsigned>(seconds);
    if (std::to_string(*connect_timeout_) != seconds || connect_timeout_ > 86'400U)
      bad_url("the URL's connect_timeout is not a number of seconds; use 0 to 86400");
    if (connect_timeout_ == 0U) connect_timeout_.reset();
  }
  if (url_.path.starts_with('/')) url_.path.erase(0, 1);
}

std::string Address::name() const {
  const std::string host = url_.host.find(':') == std::string::npos ? url_.host : "[" + url_.host + "]";
  return url_.port == 0 ? host : host + ":" + std::to_string(url_.port);
}

bool Address::is_local() const {
  const bool is_number = url_.host.find_first_not_of("0123456789.") == std::string::npos;
  return has_socket() || url_.host.empty() || url_.host == "localhost" || url_.host == "::1" ||
         (is_number && url_.host.starts_with("127."));
}

void Address::set_tls_options(MYSQL* handle, Tls tls) const {
#ifdef MARIADB_PACKAGE_VERSION_ID
  // Connector/C has one switch for both checks. Only before 3.4 does it check the chain when it has a CA.
  const bool checks_chain_alone = mysql_get_client_version() / 100 == 303;
  const my_bool enforce = tls != Tls::disabled ? 1 : 0;
  const my_bool verify =
      tls == Tls::verify_identity || (tls == Tls::verify_ca && !checks_chain_alone) ? 1 : 0;
  mysql_options(handle, MYSQL_OPT_SSL_ENFORCE, &enforce);
  mysql_options(handle, MYSQL_OPT_SSL_VERIFY_SERVER_CERT, &verify);
#else
  constexpr std::array<unsigned, 5> modes{SSL_MODE_DISABLED, SSL_MODE_PREFERRED, SSL_MODE_REQUIRED,
                                          SSL_MODE_VERIFY_CA, SSL_MODE_VERIFY_IDENTITY};
  mysql_options(handle, MYSQL_OPT_SSL_MODE, &modes.at(static_cast<std::size_t>(tls)));
  // Without TLS, MySQL's default authentication needs the server's RSA key. Connector/C asks for it unbidden.
  const bool ask_for_key = tls < Tls::required;
  mysql_options(handle, MYSQL_OPT_GET_SERVER_PUBLIC_KEY, &ask_for_key);
#endif
  if (tls == Tls::disabled) return;
  for (const auto& [option, name] : {std::pair{MYSQL_OPT_SSL_CA, "ssl-ca"},
                                     {MYSQL_OPT_SSL_CERT, "ssl-cert"},
                                     {MYSQL_OPT_SSL_KEY, "ssl-key"}}) {
    if (const std::string path = url_.option(name); !path.empty())
      mysql_options(handle, option, path.c_str());
  }
}

bool Address::try_to_connect(MYSQL* handle, const xa::Limits& limits, Tls tls) const {
  const unsigned seconds = connect_timeout_.value_or(
      static_cast<unsigned>(std::chrono::ceil<std::chrono::seconds>(limits.server_wait).count()));
  mysql_options(handle, MYSQL_OPT_CONNECT_TIMEOUT, &seconds);
  const std::string charset = url_.option("charset");
  mysql_options(handle, MYSQL_SET_CHARSET_NAME, charset.empty() ? "utf8mb4" : charset.c_str());
  set_tls_options(handle, tls);

  // The client takes "localhost" for the default socket, even when it is given a port.
  const std::string socket = url_.option("socket");
  const unsigned tcp = MYSQL_PROTOCOL_TCP;
  if (socket.empty() && url_.port != 0) mysql_options(handle, MYSQL_OPT_PROTOCOL, &tcp);
  const char* const host = socket.empty() ? or_null(url_.host) : "localhost";
  const std::optional<std::string> password = limits.password ? limits.password() : url_.password;
  return log_in(handle, seconds, tls != Tls::disabled, host, or_null(url_.user),
                password ? password->c_str() : nullptr, or_null(url_.path), url_.port, or_null(socket), 0UL);
}

base::Child::Command Address::for_client(const std::string& program, bool is_mariadb, bool uses_tls,
                                         const xa::Limits& limits) const {
  base::Child::Command command{{program, "--no-defaults"}};
  const auto add = [&](const char* option, const std::string& value) {
    if (!value.empty()) command.arguments.push_back(option + value);
  };
  const std::string socket = url_.option("socket");
  add("--user=", url_.user);
  add("--socket=", socket);
  add("--host=", socket.empty() ? url_.host : "localhost");
  if (socket.empty() && url_.port != 0)
    command.arguments.insert(command.arguments.end(),
                             {"--protocol=TCP", "--port=" + std::to_string(url_.port)});
  command.environment["MYSQL_PWD"] = limits.password ? limits.password() : url_.password;

  if (!uses_tls) {
    command.arguments.emplace_back(is_mariadb ? "--skip-ssl" : "--ssl-mode=DISABLED");
    if (!is_mariadb) command.arguments.emplace_back("--get-server-public-key");
    return command;
  }
  if (is_mariadb) {
    command.arguments.emplace_back("--ssl");
    add("--ssl-verify-server-cert=", tls_ >= Tls::verify_ca ? "1" : "0");
  } else {
    add("--ssl-mode=",
        tls_ < Tls::verify_ca ? "REQUIRED" : (tls_ == Tls::verify_ca ? "VERIFY_CA" : "VERIFY_IDENTITY"));
  }
  add("--ssl-ca=", url_.option("ssl-ca"));
  add("--ssl-cert=", url_.option("ssl-cert"));
  add("--ssl-key=", url_.option("ssl-key"));
  return command;
}

bool Address::try_preferring_tls(MYSQL* handle, const xa::Limits& limits) const {
#ifdef MARIADB_PACKAGE_VERSION_ID
  // Connector/C has no such mode. If it is asked for TLS where there is none, it may go on and send the
  // password as it is. So a connection without TLS first learns what the server offers.
  const bool is_connected = try_to_connect(handle, limits, Tls::disabled);
  if ((handle->server_capabilities & CLIENT_SSL) == 0) return is_connected;
  const auto try_anew = [&](Tls tls) {
    mysql_close(handle);
    mysql_init(handle);
    return try_to_connect(handle, limits, tls);
  };
  return try_anew(Tls::required) ||
         (mysql_errno(handle) == CR_SSL_CONNECTION_ERROR && try_anew(Tls::disabled));
#else
  return try_to_connect(handle, limits, Tls::preferred);
#endif
}

void Address::connect(MYSQL* handle, const xa::Limits& limits) const {
  const bool is_connected =
      tls_ == Tls::preferred ? try_preferring_tls(handle, limits) : try_to_connect(handle, limits, tls_);
  if (!is_connected) throw xa::Failure(xa::Code::rm_failed, mysql_error(handle));
  if (tls_ >= Tls::required && mysql_get_ssl_cipher(handle) == nullptr) {
    throw xa::Failure(xa::Code::rm_failed, "the URL asks for TLS, and the server does not offer it");
  }
}

}  // namespace flextx::rm::mysql
