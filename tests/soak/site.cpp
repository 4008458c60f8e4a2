#include "tests/soak/site.hpp"

#include <link.h>
#include <sys/auxv.h>

#include <boost/algorithm/string/replace.hpp>
#include <map>

#include "rm_adapters/common/url.hpp"
#include "rm_adapters/sqlite/address.hpp"
#include "tests/soak/proxy.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

namespace fs = std::filesystem;
using Words = std::vector<std::string>;

// Short, so that many cuts outlast them.
constexpr const char* timeouts =
    "[timeouts]\ntransaction = \"2s\"\nlock = \"1s\"\nserver = \"2s\"\ndelivery = \"300ms\"\n";

Words operator+(Words first, const Words& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

// Gives the teller a configuration of its own for the bank's log, and returns the arguments that name it.
Words configure(const Bank& bank, const std::string& teller,
                const std::function<std::string(const Database&)>& route) {
  std::string text = read_file(bank.config()) + timeouts;
  for (const Database& database : bank.databases()) {
    if (database.engine() != Engine::sqlite) boost::replace_first(text, database.url(), route(database));
  }
  return {"--teller", teller, "--config", bank.scratch().write(teller + ".toml", text)};
}

void require_killed(const std::string& teller, int status) {
  if (status != killed) throw std::runtime_error(teller + " ended by itself with " + std::to_string(status));
}

class Loopback final : public Site {
 public:
  Loopback(const Bank& bank, const Words& arguments) {
    for (const std::string& teller : tellers) {
      const auto route = [&](const Database& database) {
        const auto link =
            links_.try_emplace({teller, to_string(database.engine())}, rm::Url::parse(database.url()).port);
        return database.url_at(link.first->second.port());
      };
      running_[teller].command = Words{"/proc/self/exe"} + arguments + configure(bank, teller, route);
    }
  }

  std::string description() const override {
    return "The servers are not containers, so the tellers are local processes and loopback proxies make the "
           "cuts.";
  }

  void start(const std::string& teller) override {
    running_.at(teller).process.emplace(running_.at(teller).command);
  }
  void kill(const std::string& teller) override {
    require_killed(teller, running_.at(teller).process->kill());
  }
  void cut(const std::string& host) override { for_links_of(host, &CuttableProxy::cut); }
  void mend(const std::string& host) override { for_links_of(host, &CuttableProxy::mend); }

 private:
  struct Running {
    Words command;
    std::optional<Process> process;
  };

  void for_links_of(const std::string& host, void (CuttableProxy::*action)()) {
    for (auto& [ends, proxy] : links_) {
      if (ends.first == host || ends.second == host) (proxy.*action)();
    }
  }

  std::map<std::pair<std::string, std::string>, CuttableProxy> links_;
  std::map<std::string, Running> running_;
};

// Copies this program with its loader and libraries, so that it runs in an image of any distribution. Returns
// the command that starts the copy.
Words copy_program(const fs::path& directory) {
  std::map<ElfW(Addr), fs::path> loaded;
  dl_iterate_phdr(
      [](dl_phdr_info* object, std::size_t, void* all) {
        if (*object->dlpi_name == '/')
          static_cast<decltype(loaded)*>(all)->emplace(object->dlpi_addr, object->dlpi_name);
        return 0;
      },
      &loaded);
  fs::create_directory(directory);
  for (const auto& [address, path] : loaded) fs::copy_file(path, directory / path.filename());
  fs::copy_file("/proc/self/exe", directory / "teller");
  return {directory / loaded.at(getauxval(AT_BASE)).filename(), "--library-path", directory,
          directory / "teller"};
}

// Out of reach of Ctrl-C, so that a cut is always mended.
Ran try_docker(const Words& arguments) { return run(Words{"setsid", "--wait", "docker"} + arguments); }

std::string docker(const Words& arguments) {
  const Ran ran = try_docker(arguments);
  if (ran.status != 0) throw std::runtime_error("docker " + arguments.front() + ": " + ran.errors);
  return ran.output;
}

Words mount(const fs::path& directory) {
  return {"--mount", "type=bind,source=" + directory.string() + ",target=" + directory.string()};
}

class Containers final : public Site {
 public:
  Containers(Bank& bank, const Words& arguments) {
    const Words program = copy_program(bank.scratch() / "program");
    const fs::path sqlite_file = rm::sqlite::Address(bank[Engine::sqlite].url()).path;
    const std::string user = std::to_string(getuid()) + ":" + std::to_string(getgid());
    // Docker would ask the host's name servers for a server that is down. --dns keeps that question inside.
    const Words options = Words{"--network", network_, "--dns", "127.0.0.1", "--user", user} +
                          mount(bank.scratch().path()) + mount(sqlite_file.parent_path());
    remove_tellers();
    for (const std::string& teller : tellers) {
      docker(Words{"create", "--name", container(teller)} + options +
             Words{required_variable("FLEXTX_TEST_IMAGE")} + program + arguments +
             configure(bank, teller, route));
    }
  }

  ~Containers() override { remove_tellers(); }

  std::string description() const override {
    return "The tellers and the servers are containers, and a cut takes one off their network.";
  }

  void start(const std::string& teller) override { docker({"start", container(teller)}); }
  void kill(const std::string& teller) override {
    try_docker({"kill", container(teller)});
    require_killed(teller, std::stoi(docker({"wait", container(teller)})));
  }
  void cut(const std::string& host) override { docker({"network", "disconnect", network_, container(host)}); }
  // The host may well get another address.
  void mend(const std::string& host) override {
    docker({"network", "connect", "--alias", host, network_, container(host)});
  }

 private:
  static std::string route(const Database& database) {
    const std::string url = database.url_at(database.engine() == Engine::postgres ? 5432 : 3306);
    return boost::replace_first_copy(url, "@127.0.0.1:", "@" + to_string(database.engine()) + ":");
  }

  std::string container(const std::string& host) const { return network_ + "-" + host; }

  void remove_tellers() const {
    for (const std::string& teller : tellers) try_docker({"rm", "--force", container(teller)});
  }

  const std::string network_ = required_variable("FLEXTX_TEST_NETWORK");
};

}  // namespace

std::unique_ptr<Site> make_site(Bank& bank, const Words& arguments) {
  if (std::getenv("FLEXTX_TEST_NETWORK") != nullptr) return std::make_unique<Containers>(bank, arguments);
  return std::make_unique<Loopback>(bank, arguments);
}

}  // namespace flextx::test
