#pragma once

#include <optional>
#include <string>

#include "tests/support/database.hpp"
#include "tests/support/port.hpp"

namespace flextx::test {

// A real PgBouncer on loopback, in front of one database. Whoever connects to it is the administrator.
class PgBouncer {
 public:
  enum class Keys { none, pooler, pooler_and_direct_url };

  // The mode is "session" or "transaction". It has at most that many connections to the server.
  PgBouncer(const Database& database, const std::string& mode, int sessions = 20);

  unsigned port() const { return port_.number(); }
  const std::string& url() const { return url_; }
  Client connect() const { return {Engine::postgres, url_}; }
  // Changes a configuration that has the database's own URL, so that it leads here, with those keys.
  void take_over(const std::filesystem::path& configuration, Keys keys) const;
  // How many clients wait for a session.
  int waiting_clients() const;
  // The settings, statements, locks and so on that have been left in the session of a client's transaction.
  static std::string leftovers(const Client& client);

  // SIGKILL, and a restart with the same port.
  void kill() { process_->kill(); }
  void start();
  // While its clients stay connected. They go on using the first database's name.
  void lead_to(const Database& other) const;
  // From the next start on, as a User.
  void log_in_as(const std::string& user) const;

 private:
  Client console() const;

  Scratch scratch_;
  Port port_;
  std::string direct_url_;
  std::string url_;
  std::optional<Process> process_;
};

}  // namespace flextx::test
