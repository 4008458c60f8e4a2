#pragma once

#include <mysql.h>

#include <string>

#include "base/clock.hpp"
#include "rm_adapters/common/url.hpp"

namespace flextx::rm::mysql {

// mysql://user:password@host:port/database?socket=...&ssl-mode=...
class Address {
 public:
  explicit Address(const std::string& url);

  const std::string& database() const { return url_.path; }
  // Throws xa::Failure with XAER_RMFAIL.
  void connect(MYSQL* handle, base::Duration timeout) const;

 private:
  void set_tls_options(MYSQL* handle) const;

  Url url_;
  bool tls_ = false;
  bool verify_ = false;
};

}  // namespace flextx::rm::mysql
