// A mock payment service, which keeps its books in a SQLite file. Usage: checkout_payments FILE
// It prints its port, and then a line for each request.
//
//   POST /charges {"order": 1, "amount": 30}   answers {"id": 1}, or 402 for an amount above 1,000
//   POST /refunds {"charge": 1}                answers {"id": 1}
//
// A request with an Idempotency-Key that it has seen before changes nothing, and gets the same answer.
#include <netinet/in.h>
#include <sqlite3.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <cstring>
#include <iostream>
#include <optional>
#include <string>

namespace {

constexpr const char* schema = R"(
  PRAGMA busy_timeout = 600000;
  PRAGMA journal_mode = WAL;
  CREATE TABLE IF NOT EXISTS charges (id INTEGER PRIMARY KEY, key TEXT UNIQUE, order_id INT NOT NULL,
                                      amount INT NOT NULL CHECK (amount <= 1000));
  CREATE TABLE IF NOT EXISTS refunds (id INTEGER PRIMARY KEY, key TEXT UNIQUE, charge INT NOT NULL);
)";

// ?1 is the key, and ?2 the body. For a known key, the update changes nothing but returns the first id.
constexpr const char* charge = R"(
  INSERT INTO charges (key, order_id, amount) VALUES (?1, json_extract(?2, '$.order'), json_extract(?2, '$.amount'))
  ON CONFLICT (key) DO UPDATE SET key = key RETURNING json_object('id', id))";
constexpr const char* refund = R"(
  INSERT INTO refunds (key, charge) VALUES (?1, json_extract(?2, '$.charge'))
  ON CONFLICT (key) DO UPDATE SET key = key RETURNING json_object('id', id))";

struct Request {
  std::string head;
  std::string body;

  std::string header(const std::string& name) const {
    const std::string label = "\r\n" + name + ": ";
    const char* const found = strcasestr(head.c_str(), label.c_str());
    if (found == nullptr) return "";
    const char* const value = found + label.size();
    return {value, std::strcspn(value, "\r")};
  }
};

struct Reply {
  std::string status;
  std::string body;
};

// Empty if the client goes away first.
std::optional<Request> read_request(int client) {
  std::string text;
  std::array<char, 4096> room{};
  for (ssize_t size = 0; (size = read(client, room.data(), room.size())) > 0;) {
    const std::size_t end = text.append(room.data(), static_cast<std::size_t>(size)).find("\r\n\r\n");
    if (end == std::string::npos) continue;
    Request request{text.substr(0, end), text.substr(end + 4)};
    if (request.body.size() >= std::strtoul(request.header("Content-Length").c_str(), nullptr, 10))
      return request;
  }
  return std::nullopt;
}

Reply answer(sqlite3* books, const Request& request) {
  const bool is_charge = request.head.starts_with("POST /charges ");
  if (!is_charge && !request.head.starts_with("POST /refunds ")) return {"404 Not Found", "{}"};
  const std::string key = request.header("Idempotency-Key");
  if (key.empty()) return {"400 Bad Request", R"({"error": "it needs an Idempotency-Key"})"};

  sqlite3_stmt* statement = nullptr;
  sqlite3_prepare_v2(books, is_charge ? charge : refund, -1, &statement, nullptr);
  sqlite3_bind_text(statement, 1, key.c_str(), -1, nullptr);
  sqlite3_bind_text(statement, 2, request.body.c_str(), -1, nullptr);
  std::string body;
  int result = 0;
  while ((result = sqlite3_step(statement)) == SQLITE_ROW)
    body = reinterpret_cast<const char*>(sqlite3_column_text(statement, 0));
  sqlite3_finalize(statement);
  if (result == SQLITE_CONSTRAINT) return {"402 Payment Required", R"({"error": "it was declined"})"};
  return result == SQLITE_DONE ? Reply{"200 OK", body} : Reply{"500 Internal Server Error", "{}"};
}

void serve(sqlite3* books, int client) {
  const std::optional<Request> request = read_request(client);
  if (!request) return;
  std::cout << request->head.substr(0, request->head.find(" HTTP/")) << ' ' << request->body << '\n';
  const auto [status, body] = answer(books, *request);
  const std::string text = "HTTP/1.1 " + status + "\r\nContent-Type: application/json\r\nContent-Length: " +
                           std::to_string(body.size()) + "\r\nConnection: close\r\n\r\n" + body;
  send(client, text.data(), text.size(), MSG_NOSIGNAL);
}

}  // namespace

int main(int argc, char** argv) {
  sqlite3* books = nullptr;
  if (argc != 2 || sqlite3_open(argv[1], &books) != SQLITE_OK ||
      sqlite3_exec(books, schema, nullptr, nullptr, nullptr) != SQLITE_OK) {
    std::cerr << "usage: checkout_payments FILE, with a SQLite file that it may write\n";
    return 2;
  }
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  sockaddr_in address{AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {}};
  auto* const place = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  if (listener < 0 || bind(listener, place, size) != 0 || listen(listener, SOMAXCONN) != 0 ||
      getsockname(listener, place, &size) != 0) {
    std::cerr << "cannot listen on 127.0.0.1\n";
    return 1;
  }
  std::cout << std::unitbuf << ntohs(address.sin_port) << '\n';
  for (;;) {
    const int client = accept(listener, nullptr, nullptr);
    if (client < 0) continue;
    serve(books, client);
    close(client);
  }
}
