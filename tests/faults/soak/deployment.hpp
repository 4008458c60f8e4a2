// What the bank runs on, and what can befall it there.
#pragma once

#include <boost/algorithm/string/replace.hpp>
#include <thread>

#include "tests/faults/soak/dealer.hpp"
#include "tests/support/site.hpp"

namespace flextx::test {

class Deployment {
 public:
  virtual ~Deployment() = default;

  Bank& bank() { return bank_; }
  Site& site() { return *site_; }

  virtual std::string description() const = 0;
  // They share the log and the SQLite file, so each has to recover for the others.
  virtual Words tellers() const = 0;
  virtual Words daemons() const = 0;
  // The dump tools of the tests reach only the servers of scripts/servers.
  virtual bool can_back_up() const = 0;
  virtual std::vector<Fault> deck(std::mt19937& random) const = 0;
  // Returns once the fault has been made good. Faults on different hosts may overlap.
  virtual void inflict(const Fault& fault) = 0;

  // Writes the bank's configuration as that host needs it.
  std::filesystem::path configure(const std::string& host) {
    // Short, so that many cuts outlast them.
    std::string text =
        read_file(bank_.config()) +
        "[timeouts]\ntransaction = \"2s\"\nlock = \"1s\"\nserver = \"2s\"\ndelivery = \"300ms\"\n";
    for (const Database& database : bank_.databases())
      boost::replace_first(text, url_line(database.url()), address_lines(host, database));
    return bank_.scratch().write(host + ".toml", text);
  }

 protected:
  explicit Deployment(const Protocols& protocols)
      : bank_(all_engines, "", protocols), site_(make_site(bank_)) {}

  static std::string url_line(const std::string& url) { return "url = \"" + url + "\"\n"; }
  // The lines of the database's table in the configuration that say how the host reaches it.
  virtual std::string address_lines(const std::string& host, const Database& database) = 0;

  // Any fault but a failover.
  void strike(const std::string& host, const Fault& fault) {
    const bool cuts = fault.kind == Fault::Kind::cut || fault.kind == Fault::Kind::vanish;
    const bool kills = fault.kind == Fault::Kind::kill || fault.kind == Fault::Kind::vanish;
    const bool pauses = fault.kind == Fault::Kind::pause;
    if (cuts) site_->cut(host);
    if (kills) site_->kill(host);
    if (pauses) site_->pause(host);
    std::this_thread::sleep_for(fault.length);
    if (pauses) site_->resume(host);
    if (cuts) site_->mend(host);
    if (kills) site_->start(host);
  }

 private:
  Bank bank_;
  std::unique_ptr<Site> site_;
};

// Two tellers, which connect straight to the servers of scripts/servers.
class SingleServers final : public Deployment {
 public:
  explicit SingleServers(const Protocols& protocols)
      : Deployment(protocols), description_(site().description()) {}

  static constexpr std::array servers{Engine::postgres, Engine::mysql};

  std::string description() const override { return description_; }
  Words tellers() const override { return {"teller-1", "teller-2"}; }
  Words daemons() const override { return {}; }
  bool can_back_up() const override { return true; }

  std::vector<Fault> deck(std::mt19937& random) const override {
    std::vector<Fault> faults;
    for (const Fault::Kind kind : {Fault::Kind::kill, Fault::Kind::cut}) {
      for (const std::string& teller : tellers()) faults.push_back({kind, teller});
      for (const Engine server : servers) faults.push_back({kind, to_string(server)});
    }
    faults.push_back({Fault::Kind::vanish, tellers().at(random() % tellers().size())});
    return faults;
  }

  void inflict(const Fault& fault) override {
    const auto* const server =
        std::ranges::find(servers, fault.host, [](Engine one) { return to_string(one); });
    if (server == servers.end() || fault.kind != Fault::Kind::kill) return strike(fault.host, fault);
    crash_server(*server);
    std::this_thread::sleep_for(fault.length);
    start_server(*server);
  }

 private:
  std::string address_lines(const std::string& host, const Database& database) override {
    return url_line(site().route(host, database));
  }

  const std::string description_;
};

}  // namespace flextx::test
