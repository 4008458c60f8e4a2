// Hosts that can be killed and cut off. Each runs one program.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "tests/support/bank.hpp"
#include "tests/support/role.hpp"

namespace flextx::test {

Words operator+(Words first, const Words& second);

// Calls about different hosts may overlap. Failures are thrown as std::runtime_error.
class Site {
 public:
  virtual ~Site() = default;

  virtual std::string description() const = 0;

  // The first is what a host listens on, and the others are how a host reaches a port or a database.
  virtual std::string listener(unsigned port) const = 0;
  virtual std::string route(const std::string& from, const std::string& to, unsigned port) = 0;
  virtual std::string route(const std::string& from, const Database& database) = 0;

  virtual void add(const std::string& host, const Words& arguments, const std::filesystem::path& program) = 0;
  void add(const std::string& host, const Words& arguments) {
    add(host, arguments, std::filesystem::canonical("/proc/self/exe"));
  }
  virtual void start(const std::string& host) = 0;
  // Throws if the host had died by itself.
  virtual void kill(const std::string& host) = 0;
  virtual void signal(const std::string& host, int number) = 0;
  // Every process of the host stands still, while its connections stay open.
  virtual void pause(const std::string& host) = 0;
  virtual void resume(const std::string& host) = 0;

  // The host may also be a server, by its engine's name. Nobody is told of a cut: packets just vanish.
  virtual void cut(const std::string& host) = 0;
  virtual void mend(const std::string& host) = 0;
};

// In containers if the servers are. The hosts share the bank's files.
std::unique_ptr<Site> make_site(Bank& bank);

// Throws if it fails.
std::string docker(const Words& arguments);
// What a container needs in order to be a host of a Site: its name, and the options that put it on the
// servers' network.
std::string container_of(const std::string& host);
Words network_options();

}  // namespace flextx::test
