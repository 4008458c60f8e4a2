#pragma once

#include <mysql.h>

#include <string>

#include "base/child.hpp"
#include "rm_adapters/common/url.hpp"
#include "xa/extension.hpp"

namespace flextx::rm::mysql {

// One host: mysql://user:password@host:port/database?socket=...&ssl-mode=...
class Address {
 public:
  explicit Address(const std::string& url);

  const std::string& database() const { return url_.path; }
  // The host, and its port if the URL has one.
  std::string name() const;
  bool has_socket() const { return url_.options.contains("socket"); }
  // Throws xa::Failure with XAER_RMFAIL.
  void connect(MYSQL* handle, const xa::Limits& limits) const;
  // Has one of the server's own programs connect in the same way. The password is in its environment, which
  // no other user can read.
  base::Child::Command for_client(const std::string& program, bool is_mariadb, bool uses_tls,
                                  const xa::Limits& limits) const;

 private:
  // In the order of their strictness.
  enum class Tls { disabled, preferred, required, verify_ca, verify_identity };

  bool is_local() const;
  void set_tls_options(MYSQL* handle, Tls tls) const;
  bool try_to_connect(MYSQL* handle, const xa::Limits& limits, Tls tls) const;
  bool try_preferring_tls(MYSQL* handle, const xa::Limits& limits) const;

  Url url_;
  Tls tls_ = Tls::disabled;
  std::optional<unsigned> connect_timeout_;  // in seconds
};

}  // namespace flextx::rm::mysql
