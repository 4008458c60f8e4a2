#pragma once

#include <string>

#include "base/file_system.hpp"

namespace flextx::tm::remote {

struct Endpoint {
  std::string host;
  std::string port;
};

// Another manager, known by its own name.
struct Peer {
  std::string name;
  std::string secret;  // which only the two share
  Endpoint endpoint;
  std::string target;  // the path of its URL
  bool uses_tls = false;
  base::Path authority;  // empty for the system's certificates
};

struct ListenerSettings {
  Endpoint endpoint;
  base::Path certificate;  // empty for plain HTTP
  base::Path key;
  bool is_shared = true;  // with other processes, any of which may get a request
};

}  // namespace flextx::tm::remote
