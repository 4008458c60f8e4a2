#include "base/net/http.hpp"

#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/serializer.hpp>
#include <boost/beast/http/string_body.hpp>

namespace flextx::net {
namespace {

namespace http = boost::beast::http;

constexpr unsigned version = 11;

// Whole, so that it leaves in one packet.
template <bool IsRequest>
std::string serialize(http::message<IsRequest, http::string_body>& message, bool keeps_connection) {
  message.keep_alive(keeps_connection);
  message.prepare_payload();
  http::serializer<IsRequest, http::string_body> serializer(message);
  std::string bytes;
  for (boost::beast::error_code error; !error && !serializer.is_done();) {
    const std::size_t before = bytes.size();
    serializer.next(error, [&](boost::beast::error_code&, const auto& buffers) {
      for (const boost::asio::const_buffer buffer : buffers)
        bytes.append(static_cast<const char*>(buffer.data()), buffer.size());
    });
    serializer.consume(bytes.size() - before);
  }
  return bytes;
}

HttpHeaders headers_of(const http::fields& fields) {
  HttpHeaders headers;
  for (const auto& field : fields) headers.emplace_back(field.name_string(), field.value());
  return headers;
}

}  // namespace

std::string find_header(const HttpHeaders& headers, std::string_view name) {
  for (const auto& [other, value] : headers) {
    if (boost::beast::iequals(other, name)) return value;
  }
  return "";
}

void HttpConnection::write(const HttpRequest& request) {
  http::request<http::string_body> message(http::string_to_verb(request.method), request.target, version,
                                           request.body);
  is_head_ = message.method() == http::verb::head;
  message.set(http::field::host, request.host);
  if (!request.body.empty()) message.set(http::field::content_type, "text/plain");
  for (const auto& [name, value] : request.headers) message.set(name, value);
  stream_.write(serialize(message, request.keeps_connection));
}

void HttpConnection::write(const HttpResponse& response) {
  http::response<http::string_body> message(http::status::ok, version, response.body);
  message.result(response.status);  // Beast's enumeration lacks some
  message.set(http::field::content_type, response.content_type);
  message.set("X-Content-Type-Options", "nosniff");
  for (const auto& [name, value] : response.headers) message.set(name, value);
  const std::string bytes = serialize(message, response.keeps_connection);
  stream_.write(std::string_view(bytes).substr(0, bytes.size() - (is_head_ ? response.body.size() : 0)));
}

template <class Parser>
bool HttpConnection::read(Parser& parser) {
  parser.header_limit(longest_header_);
  parser.body_limit(longest_body_);
  for (std::size_t received = unread_.size(); !parser.is_done();) {
    boost::beast::error_code error = http::error::need_more;
    if (!unread_.empty()) unread_.erase(0, parser.put(boost::asio::buffer(unread_), error));
    if (error == http::error::need_more) {
      std::array<char, 2048> room{};
      const std::size_t size = stream_.read(room);
      if (size == 0 && received == 0) return false;
      if (size == 0 && parser.is_header_done() && parser.need_eof()) return true;
      if (size == 0) throw std::runtime_error("it closed the connection in mid-message");
      // The parser does not count what comes between chunks.
      received += size;
      if (received > longest_header_ + longest_body_) throw std::runtime_error("the message is too long");
      unread_.append(room.data(), size);
    } else if (error == http::error::body_limit) {
      throw std::runtime_error("the message is too long");
    } else if (error) {
      throw std::runtime_error("HTTP: " + error.message());
    }
  }
  return true;
}

std::optional<HttpRequest> HttpConnection::read_request() {
  http::request_parser<http::string_body> parser;
  if (!read(parser)) return std::nullopt;
  auto& message = parser.get();
  is_head_ = message.method() == http::verb::head;
  return HttpRequest{message.method_string(),   message.target(),     message[http::field::host],
                     std::move(message.body()), message.keep_alive(), headers_of(message)};
}

std::optional<HttpResponse> HttpConnection::read_response() {
  http::response_parser<http::string_body> parser;
  parser.skip(is_head_);
  if (!read(parser)) return std::nullopt;
  auto& message = parser.get();
  // Whatever follows the response would be taken for the answer to the next request.
  return HttpResponse{message.result_int(), std::move(message.body()), message[http::field::content_type],
                      parser.keep_alive() && unread_.empty(), headers_of(message)};
}

}  // namespace flextx::net
