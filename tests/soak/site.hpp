// Where the tellers run, and how they reach the servers.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "tests/support/bank.hpp"

namespace flextx::test {

// They share the log and the SQLite file, so each has to recover for the other.
inline const std::vector<std::string> tellers{"teller-1", "teller-2"};
inline const std::vector<Engine> servers{Engine::postgres, Engine::mysql};

// Calls about different hosts may overlap. Failures are thrown as std::runtime_error.
class Site {
 public:
  virtual ~Site() = default;

  virtual std::string description() const = 0;

  virtual void start(const std::string& teller) = 0;
  // Throws if the teller had died by itself.
  virtual void kill(const std::string& teller) = 0;

  // The host is a teller, or a server by its engine's name. Nobody is told of a cut: packets just vanish.
  virtual void cut(const std::string& host) = 0;
  virtual void mend(const std::string& host) = 0;
};

// In containers if the servers are. A teller is this program, run with `arguments`, --teller and --config.
std::unique_ptr<Site> make_site(Bank& bank, const std::vector<std::string>& arguments);

}  // namespace flextx::test
