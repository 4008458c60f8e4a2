#pragma once

#include <deque>
#include <string>
#include <utility>
#include <vector>

#include "tests/integration/logs/shop.hpp"

namespace flextx::test {

// Names and values, as SQL spells them.
using Values = std::vector<std::pair<std::string, std::string>>;

// In force for the database's new connections, for as long as it lives.
class Settings {
 public:
  Settings(const Database& database, const Values& values);

 private:
  std::deque<Setting> server_wide_;
};

// A server, with SQLite as its partner.
struct ServerShop : Shop {
  explicit ServerShop(Engine server) : Shop({}, {server, Engine::sqlite}), engine(server) {}

  Database& database() { return bank[engine]; }
  // Configures it anew, with the URL.
  void use(const Protocols& protocols);
  // A log directory, a table log on the server, and the logical log for it.
  std::vector<Protocols> each_log() const { return {{}, {engine}, {std::nullopt, {engine}}}; }

  // With the present log: a transfer, a kill on each side of the decision, a plan that commits, one that is
  // compensated, and one whose process is killed.
  void exercise();
  void exercise_each_log();

  const Engine engine;
  std::string url = bank[engine].url();
};

// What flextx doctor exits with, and two things that it says.
void check_doctor_says(int status, const std::string& cause, const std::string& cure);

}  // namespace flextx::test
