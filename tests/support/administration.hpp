// What a test does to a server as its administrator. Each change lasts as long as its object.
#pragma once

#include <functional>
#include <optional>
#include <string>

#include "tests/support/bank.hpp"

namespace flextx::test {

inline const std::vector<Engine> both_servers{Engine::postgres, Engine::mysql};

// A server-wide setting. It is in force for new connections when the constructor returns.
class Setting {
 public:
  enum class Needs { reload, restart };

  Setting(Engine engine, std::string name, const std::string& value, Needs needs = Needs::reload);
  ~Setting();
  Setting(const Setting&) = delete;
  Setting& operator=(const Setting&) = delete;

 private:
  std::string current() const;
  void apply(const std::string& command) const;

  Engine engine_;
  std::string name_;
  Needs needs_;
  std::string before_ = current();
};

// The server offers TLS, with a certificate of its own signing for 127.0.0.1. MariaDB is restarted for it.
class Tls {
 public:
  explicit Tls(Engine engine);
  ~Tls();
  Tls(const Tls&) = delete;
  Tls& operator=(const Tls&) = delete;

  std::string certificate() const;

 private:
  Engine engine_;
  std::optional<Setting> setting_;
};

// A user who may read and write the tables of one database, and no more.
class User {
 public:
  explicit User(const Database& database);
  ~User();
  User(const User&) = delete;
  User& operator=(const User&) = delete;

  const std::string& name() const { return name_; }
  std::string url() const { return database_.url_as(name_, name_); }
  std::string url_at(unsigned port) const;

 private:
  const Database& database_;
  std::string name_ = unique_name();
};

void restart_server(Engine engine);

// The number by which the server knows a connection, and the way to end it. Waits until it is gone.
std::string connection_id(Engine engine, const Client& client);
void end_connection(const Database& database, const std::string& id);
// Returns what does both for that client. It also waits until the news has reached the client's socket.
std::function<void()> connection_killer(const Database& database, const Client& client);

// Whether a transaction holds the account's row.
bool is_locked(const Database& database, int account = 1);
// Waits until that many connections to the database wait for a lock.
bool await_lock_waits(const Database& database, int count = 1);

}  // namespace flextx::test
