#include "rm_adapters/mysql/failover_checks.hpp"

#include "rm_adapters/mysql/promotion.hpp"
#include "rm_adapters/mysql/variables.hpp"

namespace flextx::rm::mysql {
namespace {

// By then a person has noticed that nothing commits.
constexpr std::uint64_t least_semi_sync_timeout = 3'600'000;  // in ms

// The plugin's variables, under whichever names this server has for them.
class SemiSync {
 public:
  explicit SemiSync(const Variables& variables) : variables_(variables) {}

  std::string of_source(const std::string& name) const {
    return (variables_.has("rpl_semi_sync_master_enabled") ? "rpl_semi_sync_master_"
                                                           : "rpl_semi_sync_source_") +
           name;
  }
  const char* wait_without_replica() const {
    return variables_.spelling("rpl_semi_sync_source_wait_no_replica", "rpl_semi_sync_master_wait_no_slave");
  }
  const char* enabled_as_replica() const {
    return variables_.spelling("rpl_semi_sync_slave_enabled", "rpl_semi_sync_replica_enabled");
  }
  bool has_replica() const { return variables_.is_on("R" + of_source("clients").substr(1)); }

 private:
  const Variables& variables_;
};

// What a server needs while it is the primary. A setting has a line only if it is amiss.
Findings check_as_primary(const Variables& variables, bool is_mariadb) {
  const SemiSync names(variables);
  if (!variables.is_on("log_bin"))
    return {
        {Level::fault, "failover", "there is no binary log, so no replica gets the work", "turn log_bin on"}};
  if (!variables.has(names.of_source("enabled"))) {
    return {{Level::fault, "failover",
             "the semi-synchronous plugin is missing, so a commit waits for no replica",
             "install the plugin rpl_semi_sync_source"}};
  }
  Findings found;
  const auto note = [&](bool is_amiss, const std::string& detail, const std::string& cure) {
    if (is_amiss) found.push_back({Level::fault, "failover", detail, "set " + cure});
  };
  const std::string& timeout = variables.at(names.of_source("timeout"));
  note(require_number<std::uint64_t>(timeout) < least_semi_sync_timeout,
       "replication falls back to asynchronous after " + timeout +
           " ms, and a failover can then split a transaction",
       names.of_source("timeout") + " = 4294967295");
  note(!variables.is_on(names.wait_without_replica()),
       "replication falls back to asynchronous as soon as the replica is away",
       names.wait_without_replica() + std::string(" = ON"));
  note(variables.at(names.of_source("wait_point")) != "AFTER_SYNC",
       is_mariadb
           ? "a prepare does not wait for the semi-synchronous replica, so a failover can lose a prepared "
             "branch"
           : "others can see a commit before the replica has it, and a failover can then lose what they saw",
       names.of_source("wait_point") + " = AFTER_SYNC");
  note(!is_mariadb && !variables.is_on("xa_detach_on_prepare"),
       "flextx cannot ask whether the replica has a prepare",
       "xa_detach_on_prepare = ON, on MySQL 8.0.30 or later");
  note(!is_mariadb && !variables.at("gtid_mode").starts_with("ON"),
       "transactions get no GTIDs, so after a failover an operator has to resolve the unfinished commits",
       "gtid_mode = ON");
  return found;
}

// It is to be the primary one day, so it needs a primary's settings too.
Findings check_other_host(Connection& connection) {
  Findings found = inspect(connection);
  std::erase_if(found, [](const xa::Finding& finding) { return finding.level == Level::ok; });
  for (xa::Finding& finding : found) finding.level = Level::fault;
  const Variables variables(connection);
  std::ranges::move(check_as_primary(variables, connection.is_mariadb()), std::back_inserter(found));
  const auto note = [&](bool is_amiss, Level level, std::string detail, std::string cure) {
    if (is_amiss) found.push_back({level, "failover", std::move(detail), std::move(cure)});
  };
  const std::string enabled = SemiSync(variables).enabled_as_replica();
  note(!variables.is_on("read_only"), Level::fault, "it takes writes, although it is not the primary",
       "set read_only = ON");
  note(!replication_of(connection).is_running, Level::fault,
       "it does not replicate, so it must not be promoted", "make it a replica of the primary");
  note(!variables.is_on(enabled), Level::fault, "it acknowledges nothing, so it may lack the latest commits",
       "set " + enabled + " = ON, and restart its replication");
  note(variables.at("sync_relay_log") != "1", Level::advice,
       "it acknowledges what is not on its disk yet, so a power cut of both hosts can lose that",
       "set sync_relay_log = 1");
  return found;
}

Findings inspect_other_host(Connection& primary, std::size_t host) {
  Connection other(primary.url(), primary.hosts().share_of(primary.limits()));
  Findings found;
  try {
    other.dial(host);
    if (other.identity() == primary.identity()) return {};
    found = check_other_host(other);
  } catch (const xa::Failure& failure) {
    found = {{Level::fault, "failover", std::string("it cannot be asked (") + failure.what() + ")",
              "bring it back as a replica, or take it out of the URL"}};
  }
  if (std::ranges::count(found, Level::fault, &xa::Finding::level) == 0)
    found.insert(found.begin(), {Level::ok, "failover", "a replica that can be promoted"});
  for (xa::Finding& finding : found) finding.detail = primary.hosts()[host].name() + ": " + finding.detail;
  return found;
}

}  // namespace

Findings inspect_failover(Connection& connection) {
  const Variables variables(connection);
  const SemiSync names(variables);
  Findings found = check_as_primary(variables, connection.is_mariadb());
  if (const std::string enabled = names.of_source("enabled"); variables.is_on(enabled)) {
    if (!names.has_replica())
      found.push_back(
          {Level::fault, "failover", "no semi-synchronous replica is connected", "bring one back"});
  } else if (variables.has(enabled)) {
    found.push_back({Level::fault, "failover",
                     "replication is asynchronous, so a failover can split a transaction",
                     "set " + enabled + " = ON"});
  }
  if (found.empty()) found.push_back({Level::ok, "failover", "prepares and commits wait for a replica"});
  for (std::size_t host = 0; host < connection.hosts().size(); ++host) {
    if (host != connection.host())
      std::ranges::move(inspect_other_host(connection, host), std::back_inserter(found));
  }
  return found;
}

}  // namespace flextx::rm::mysql
