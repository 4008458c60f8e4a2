// Plain SQL on any of the three engines, without flextx.
#pragma once

#include <cstdint>
#include <memory>
#include <ostream>
#include <string>
#include <vector>

namespace flextx::test {

enum class Engine { postgres, mysql, sqlite };

// "postgres", "mysql" or "sqlite". The tests' configurations name their resources the same.
std::string to_string(Engine engine);
inline std::ostream& operator<<(std::ostream& out, Engine engine) { return out << to_string(engine); }

using Rows = std::vector<std::vector<std::string>>;

// One connection. Failures are thrown as std::runtime_error.
class Client {
 public:
  // Connects, and disconnects with the last copy.
  Client(Engine engine, const std::string& url);
  // Borrows a PGconn*, MYSQL* or sqlite3*.
  Client(Engine engine, void* handle);
  // Borrows the calling thread's TX connection to the resource, which by default is named after the engine.
  static Client enlisted(Engine engine, const std::string& resource = {});

  void* handle() const { return handle_.get(); }
  // Of a connection to a server.
  int socket() const;

  // NULL is empty.
  Rows query(const std::string& sql) const;
  std::int64_t number(const std::string& sql) const { return std::stoll(query(sql).at(0).at(0)); }
  bool succeeds(const std::string& sql) const;

 private:
  Engine engine_;
  std::shared_ptr<void> handle_;
};

}  // namespace flextx::test
