// The services that HTTP steps call.
#pragma once

#include <atomic>
#include <flextx/plan_types.hpp>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "base/net/stream.hpp"

namespace flextx::tm {

struct EndpointSettings {
  struct Header {
    std::string name;
    std::function<std::string()> value;  // read anew for each request; throws std::runtime_error
    bool is_secret = false;
  };

  std::string name;
  net::Endpoint address;
  bool uses_tls = false;
  base::Path authority;  // empty for the system's
  std::string path;      // before that of each request
  bool has_secret_path = false;
  std::vector<Header> headers;
  base::Duration timeout = std::chrono::seconds(30);
  std::size_t connections = 16;
};

// Thread-safe.
class Endpoint {
 public:
  static constexpr std::size_t longest_reply = std::size_t{1024} * 1024;

  struct Reply {
    unsigned status = 0;
    std::string body;
    base::Duration retry_after{};
    std::vector<std::string> secrets;  // that went with the request, and that the body may repeat
  };

  // The service has certainly not got the request.
  class NotSent : public std::runtime_error {
   public:
    using std::runtime_error::runtime_error;
  };

  virtual ~Endpoint() = default;

  // For a request whose values have been filled in. It fails soon after the flag is set. Throws NotSent, or
  // another std::runtime_error if the request may have arrived. No message holds a secret.
  virtual Reply send(const HttpRequest& request, const std::atomic<bool>& cancelled) = 0;
};

using Endpoints = std::map<std::string, std::shared_ptr<Endpoint>, std::less<>>;

// Over the network. Does no I/O.
Endpoints http_endpoints(const std::vector<EndpointSettings>& all);

}  // namespace flextx::tm
