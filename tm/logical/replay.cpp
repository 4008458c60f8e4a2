#include "tm/logical/replay.hpp"

#include "tm/log/log_database.hpp"
#include "tm/logical/script.hpp"

namespace flextx::tm {
namespace {

constexpr int slowdown_allowed = 4;  // of a replay, over the first run of its statements

// Each round is one transaction. The marker of one that gives up holds the reason.
class Attempts {
 public:
  Attempts(const Replayer::Surroundings& with, RmConnection& connection, const TransactionId& id,
           std::string marker, const Script& script)
      : with_(with), connection_(connection), id_(id), marker_(std::move(marker)), script_(script) {}

  std::string run() && {
    database().markers().require_table();
    while (!round()) continue;
    return std::move(divergence_);
  }

 private:
  xa::SqlDatabase& database() const { return connection_.database(); }

  bool round() {
    LocalTransaction branch(connection_, with_.new_id());
    script_.set_isolation(database());
    if (!database().markers().add(marker_, divergence_)) {
      divergence_ = database().markers().confirm(marker_);
      branch.commit();
      return true;
    }
    // Another process may have finished since this one read the log, and erased the marker.
    if (!with_.log.has(id_)) {
      divergence_.clear();
      return true;
    }
    if (divergence_.empty()) return work(branch);
    branch.commit();
    return true;
  }

  bool work(LocalTransaction& branch) try {
    with_.resources.find(connection_.name())->gate.note_replay();
    divergence_ = script_.run_again(database());
    if (!divergence_.empty()) return false;
    branch.commit();
    with_.report({base::Severity::info, "replayed",
                  connection_.name() + ": transaction " + to_text(id_) + " was replayed", to_text(id_),
                  connection_.name()});
    return true;
  } catch (const xa::Failure& failure) {
    if (failure.code() != xa::Code::rb_integrity) throw;
    divergence_ = std::string("the commit failed: ") + failure.what();
    return false;
  }

  const Replayer::Surroundings& with_;
  RmConnection& connection_;
  const TransactionId id_;
  const std::string marker_;
  const Script& script_;
  std::string divergence_;
};

}  // namespace

std::string Replayer::marker(const TransactionId& id, const std::string& resource) const {
  return with_.marker_prefix + "replay/" + resource + "/" + to_text(id);
}

std::string Replayer::replay(RmConnection& connection, const TransactionId& id, std::string_view script) {
  if (connection.capabilities().database == nullptr)
    throw std::runtime_error("it has statements to replay, so it needs a url");
  if (!with_.resources.find(connection.name())->gate.is_next(id))
    throw xa::Failure(xa::Code::retry, "an earlier transaction has to commit there first");
  const Script statements(script);
  std::string divergence;
  with_.resources.within_server_wait(
      connection,
      [&] { divergence = Attempts(with_, connection, id, marker(id, connection.name()), statements).run(); },
      slowdown_allowed * statements.time_taken());
  if (divergence.empty()) return "";
  return "it was lost, and at its replay " + divergence + "; its statements were: " + statements.describe();
}

void Replayer::add_incarnation_marker(RmConnection& connection) {
  Resource& resource = *with_.resources.find(connection.name());
  if (resource.has_incarnation_marker || with_.log.spans_hosts()) return;
  const std::shared_ptr<void> turn = turn_to_add(connection.name());
  if (resource.has_incarnation_marker) return;
  with_.resources.within_server_wait(connection, [&] {
    const std::string key = marker({with_.log.incarnation()}, connection.name());
    LocalTransaction branch(connection, with_.new_id());
    if (!connection.database().markers().add(key, "")) connection.database().markers().confirm(key);
    branch.commit();
  });
  resource.has_incarnation_marker = true;
}

// Threads that added the same row at once would deadlock in the database.
std::shared_ptr<void> Replayer::turn_to_add(const std::string& resource) {
  base::Clock& clock = with_.clock;
  const base::Instant deadline = clock.now() + with_.resources.server_wait();
  std::unique_lock lock(mutex_);
  while (!adding_.insert(resource).second) {
    if (clock.now() >= deadline) throw xa::Failure(xa::Code::rm_failed, "the server did not answer in time");
    clock.wait_until(turn_ended_, lock, deadline);
  }
  return {nullptr, [this, resource](void*) {
            const std::lock_guard ending(mutex_);
            adding_.erase(resource);
            turn_ended_.notify_all();
          }};
}

void Replayer::release_incarnation_markers() {
  for (const Resource& resource : with_.resources.all()) {
    if (resource.has_incarnation_marker && resource.gate.is_empty())
      note_spent({with_.log.incarnation()}, resource.name());
  }
}

void Replayer::note_spent(const TransactionId& id, const std::string& resource) {
  std::string key = marker(id, resource);
  const std::lock_guard lock(mutex_);
  spent_[resource].push_back(std::move(key));
}

void Replayer::erase_spent() {
  std::unique_lock lock(mutex_);
  auto spent = std::exchange(spent_, {});
  lock.unlock();
  const auto erase = [&](const auto& entry) {
    try {
      with_.resources.erase_markers(entry.first, entry.second);
      return true;
    } catch (const std::runtime_error&) {
      return false;  // recovery reports a resource that fails
    }
  };
  // A marker may go only when its decision is gone for good, or the branch would be replayed again.
  if (with_.log.flush()) std::erase_if(spent, erase);
  lock.lock();
  for (auto& [resource, keys] : spent) std::ranges::move(keys, std::back_inserter(spent_[resource]));
}

void Replayer::erase_retired(RmConnection& connection) {
  const std::string prefix = with_.marker_prefix + "replay/" + connection.name() + "/";
  std::map<Uuid, std::vector<std::string>> by_incarnation;
  for (std::string& key : connection.database().markers().list(prefix)) {
    const auto id = parse_transaction_id(std::string_view(key).substr(prefix.size()));
    if (id && id->incarnation != with_.log.incarnation())
      by_incarnation[id->incarnation].push_back(std::move(key));
  }
  for (const auto& [incarnation, keys] : by_incarnation) {
    if (!with_.log.is_retired(incarnation)) continue;
    with_.log.sync();
    if (!with_.log.is_retired(incarnation)) continue;  // a failover before the sync has brought it back
    with_.resources.erase_markers(connection.name(), keys);
  }
}

}  // namespace flextx::tm
