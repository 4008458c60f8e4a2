#include "tests/support/site.hpp"

#include <unistd.h>

#include <boost/algorithm/string/replace.hpp>
#include <iostream>
#include <list>
#include <map>
#include <sstream>

#include "rm_adapters/common/url.hpp"
#include "rm_adapters/sqlite/database.hpp"
#include "tests/support/cuttable_proxy.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

namespace fs = std::filesystem;

void require_killed(const std::string& host, int status) {
  if (status != killed) throw std::runtime_error(host + " ended by itself with " + std::to_string(status));
}

class Loopback final : public Site {
 public:
  std::string description() const override {
    return "The servers are not containers, so the hosts are local processes and loopback proxies make the "
           "cuts.";
  }

  std::string listener(unsigned port) const override { return "127.0.0.1:" + std::to_string(port); }
  std::string route(const std::string& from, const std::string& to, unsigned port) override {
    return listener(links_.emplace_back(from, to, port).proxy.port());
  }
  std::string route(const std::string& from, const Database& database) override {
    if (database.engine() == Engine::sqlite) return database.url();
    const unsigned port = rm::Url::parse(database.url()).port;
    return database.url_at(links_.emplace_back(from, to_string(database.engine()), port).proxy.port());
  }

  void add(const std::string& host, const Words& arguments, const fs::path& program) override {
    running_[host].command = Words{program} + arguments;
  }
  void start(const std::string& host) override {
    running_.at(host).process.emplace(running_.at(host).command);
  }
  void kill(const std::string& host) override { require_killed(host, running_.at(host).process->kill()); }
  void signal(const std::string& host, int number) override {
    ::kill(running_.at(host).process->id(), number);
  }
  void pause(const std::string& host) override { signal(host, SIGSTOP); }
  void resume(const std::string& host) override { signal(host, SIGCONT); }
  void cut(const std::string& host) override { for_links_of(host, &CuttableProxy::cut); }
  void mend(const std::string& host) override { for_links_of(host, &CuttableProxy::mend); }

 private:
  struct Running {
    Words command;
    std::optional<Process> process;
  };

  struct RmConnection {
    RmConnection(std::string one, std::string other, unsigned port)
        : from(std::move(one)), to(std::move(other)), proxy(port) {}

    std::string from;
    std::string to;
    CuttableProxy proxy;
  };

  void for_links_of(const std::string& host, void (CuttableProxy::*action)()) {
    for (RmConnection& link : links_) {
      if (link.from == host || link.to == host) (link.proxy.*action)();
    }
  }

  std::list<RmConnection> links_;
  std::map<std::string, Running> running_;
};

// Copies a program with its loader and libraries, so that it runs in an image of any distribution. Returns
// the command that starts the copy.
Words copy_program(const fs::path& program, const fs::path& directory) {
  fs::create_directories(directory);
  const auto copy = [&](const fs::path& file) {
    fs::copy_file(file, directory / file.filename(), fs::copy_options::skip_existing);
    return directory / file.filename();
  };
  fs::path loader;
  std::istringstream words(run({"ldd", program}).output);
  for (std::string before, word; words >> word; before = word) {
    if (word.starts_with('/')) before == "=>" ? copy(word) : loader = copy(word);
    // MariaDB's client loads this to log in to MySQL.
    const fs::path plugin = fs::path(word).parent_path() / "libmariadb3/plugin/caching_sha2_password.so";
    if (word.starts_with('/') && fs::exists(plugin)) copy(plugin);
  }
  return {loader, "--library-path", directory, copy(program)};
}

// Out of reach of Ctrl-C, so that a cut is always mended.
Ran try_docker(const Words& arguments) { return run(Words{"setsid", "--wait", "docker"} + arguments); }

void show_last_words(const std::string& container) {
  const Ran log = try_docker({"logs", "--timestamps", "--tail", "40", container});
  std::cerr << container << " said last:\n" << log.output << log.errors;
}

Words mount(const fs::path& directory) {
  return {"--mount", "type=bind,source=" + directory.string() + ",target=" + directory.string()};
}

class Containers final : public Site {
 public:
  explicit Containers(Bank& bank) : programs_(bank.scratch() / "programs") {
    const std::string user = std::to_string(getuid()) + ":" + std::to_string(getgid());
    options_ = network_options() +
               Words{"--user", user, "--env", "MARIADB_PLUGIN_DIR=" + programs_.string()} +
               mount(bank.scratch().path());
    for (const Database& database : bank.databases()) {
      if (database.engine() == Engine::sqlite)
        options_ = options_ + mount(fs::path(rm::sqlite::Address(database.url()).path).parent_path());
    }
  }

  ~Containers() override {
    try {
      if (std::uncaught_exceptions() > 0) std::ranges::for_each(added_, show_last_words);
      if (!added_.empty()) try_docker(Words{"rm", "--force"} + added_);
    } catch (const std::exception&) {  // Ignored: a destructor cannot fail the test.
    }
  }

  std::string description() const override {
    return "The hosts and the servers are containers, and a cut takes one off their network.";
  }

  std::string listener(unsigned port) const override { return "0.0.0.0:" + std::to_string(port); }
  std::string route(const std::string& /*from*/, const std::string& to, unsigned port) override {
    return to + ":" + std::to_string(port);
  }
  std::string route(const std::string& /*from*/, const Database& database) override {
    if (database.engine() == Engine::sqlite) return database.url();
    const std::string url = database.url_at(database.engine() == Engine::postgres ? 5432 : 3306);
    return boost::replace_first_copy(url, "@127.0.0.1:", "@" + to_string(database.engine()) + ":");
  }

  void add(const std::string& host, const Words& arguments, const fs::path& program) override {
    try_docker({"rm", "--force", added_.emplace_back(container_of(host))});
    docker(Words{"create", "--name", container_of(host), "--network-alias", host} + options_ +
           Words{required_variable("FLEXTX_TEST_IMAGE")} + copy_program(program, programs_) + arguments);
  }
  void start(const std::string& host) override { docker({"start", container_of(host)}); }
  void kill(const std::string& host) override {
    try_docker({"kill", container_of(host)});
    require_killed(host, std::stoi(docker({"wait", container_of(host)})));
  }
  void signal(const std::string& host, int number) override {
    docker({"kill", "--signal", std::to_string(number), container_of(host)});
  }
  void pause(const std::string& host) override { docker({"pause", container_of(host)}); }
  void resume(const std::string& host) override { docker({"unpause", container_of(host)}); }
  void cut(const std::string& host) override {
    docker({"network", "disconnect", network_, container_of(host)});
  }
  // The host may well get another address.
  void mend(const std::string& host) override {
    docker({"network", "connect", "--alias", host, network_, container_of(host)});
  }

 private:
  const std::string network_ = required_variable("FLEXTX_TEST_NETWORK");
  const fs::path programs_;
  Words options_;
  Words added_;
};

}  // namespace

Words operator+(Words first, const Words& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

std::string docker(const Words& arguments) {
  const Ran ran = try_docker(arguments);
  if (ran.status != 0) throw std::runtime_error("docker " + arguments.front() + ": " + ran.errors);
  return ran.output;
}

std::string container_of(const std::string& host) {
  return required_variable("FLEXTX_TEST_NETWORK") + "-" + host;
}

// Docker would ask the host's name servers for a host that is down. --dns keeps that question inside, where
// nobody answers, so the wait is kept short.
Words network_options() {
  return {"--network=" + required_variable("FLEXTX_TEST_NETWORK"), "--dns=127.0.0.1",
          "--dns-option=timeout:1", "--dns-option=attempts:1"};
}

std::unique_ptr<Site> make_site(Bank& bank) {
  if (std::getenv("FLEXTX_TEST_NETWORK") != nullptr) return std::make_unique<Containers>(bank);
  return std::make_unique<Loopback>();
}

}  // namespace flextx::test
