// HTTP/1.1 on a stream. Only its source file includes Beast. Everything here throws std::runtime_error.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/net/stream.hpp"

namespace flextx::net {

using HttpHeaders = std::vector<std::pair<std::string, std::string>>;

// Empty if there is none of that name, in any case.
std::string find_header(const HttpHeaders& headers, std::string_view name);

struct HttpRequest {
  std::string method;
  std::string target;
  std::string host;
  std::string body;
  bool keeps_connection = true;
  HttpHeaders headers;  // of two with one name, the later is sent
};

struct HttpResponse {
  unsigned status = 200;
  std::string body;
  std::string content_type = "text/plain; charset=utf-8";
  bool keeps_connection = true;
  HttpHeaders headers;
};

class HttpConnection {
 public:
  explicit HttpConnection(Stream stream, std::size_t longest_body = 4096, std::uint32_t longest_header = 8192)
      : stream_(std::move(stream)), longest_body_(longest_body), longest_header_(longest_header) {}

  Stream& stream() { return stream_; }

  void write(const HttpRequest& request);
  void write(const HttpResponse& response);
  // Empty if the other side has closed the connection instead.
  std::optional<HttpRequest> read_request();
  std::optional<HttpResponse> read_response();

 private:
  template <class Parser>
  bool read(Parser& parser);

  Stream stream_;
  std::size_t longest_body_;
  std::uint32_t longest_header_;
  std::string unread_;
  bool is_head_ = false;  // the last request, in either direction
};

}  // namespace flextx::net
