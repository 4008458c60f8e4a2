// Takes a safeguard away by rewriting what flextx sends, so that the product needs no switch for it.
#pragma once

#include <list>
#include <map>

#include "rm_adapters/common/url.hpp"
#include "tests/support/database.hpp"
#include "tests/support/proxy.hpp"

namespace flextx::test {

class Sabotage {
 public:
  // Either may be empty. `slow` widens a race, and is no excuse for an anomaly: it puts time before a
  // snapshot's view of PostgreSQL, after that view, or before the commit of a branch there.
  Sabotage(const std::string& without, std::string slow) : slow_(std::move(slow)) {
    static const std::map<std::string, Safeguard> all{
        {"", {}},
        {"helper", {Engine::postgres, false, {{"TABLESAMPLE SYSTEM (0)", "WHERE false"}}}},
        {"read-locks", {Engine::mysql, false, {{"SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", "DO 0 #"}}}},
        {"barrier",
         {Engine::postgres, true, {{"SET LOCAL lock_timeout = 250; LOCK", "/*"}, {"IN SHARE MODE;", "*/"}}}},
        {"drain",
         {Engine::postgres, true, {{"_xacts WHERE database = current_database()", "_xacts WHERE false"}}}},
        {"reader-barrier", {Engine::postgres, true, {{"pg_advisory_xact_lock(", "abs("}}}}};
    if (!all.contains(without))
      throw std::runtime_error("there is no safeguard '" + without + "'; see --help");
    safeguard_ = all.at(without);
  }

  // The URL for a client that takes snapshots, or for one that does not.
  std::string route(const Database& database, bool for_snapshots) {
    const Engine engine = database.engine();
    const bool rewrites = engine == safeguard_.engine && for_snapshots == safeguard_.is_of_snapshots;
    const bool is_postgres = engine == Engine::postgres;
    const bool lags = is_postgres && for_snapshots && slow_ == "after-view";
    const bool stalls = is_postgres && slow_ == (for_snapshots ? "before-view" : "commit");
    const char* const stalled = for_snapshots ? "REPEATABLE READ" : "COMMIT PREPARED";
    if (engine == Engine::sqlite || !(rewrites || lags || stalls)) return database.url();
    const auto rule = [this, rewrites, stalls, stalled](std::string& request) {
      if (rewrites) rewrite(request);
      if (stalls && request.find(stalled) != std::string::npos) std::this_thread::sleep_for(15ms);
      return Proxy::Action::pass;
    };
    return database.url_at(
        proxies_.emplace_back(rm::Url::parse(database.url()).port, rule, lags ? 15ms : 0ms).port());
  }

  // True if flextx no longer sends the text that stands for the safeguard.
  bool has_missed() const { return safeguard_.engine && !has_rewritten_; }

 private:
  struct Safeguard {
    std::optional<Engine> engine;
    bool is_of_snapshots = false;
    std::map<std::string, std::string> replacements;
  };

  // The protocols give each message's length, so that must stay.
  void rewrite(std::string& request) {
    for (const auto& [text, other] : safeguard_.replacements) {
      const std::size_t at = request.find(text);
      if (at == std::string::npos) continue;
      request.replace(at, text.size(), other + std::string(text.size() - other.size(), ' '));
      has_rewritten_ = true;
    }
  }

  const std::string slow_;
  Safeguard safeguard_;
  std::atomic<bool> has_rewritten_ = false;
  std::list<Proxy> proxies_;
};

}  // namespace flextx::test
