// The program under test: one run of a manager, with a probe in its switches and its log.
#pragma once

#include <optional>

#include "tests/faults/crash/probe.hpp"
#include "tests/faults/crash/trial.hpp"
#include "tm/engine/engine.hpp"
#include "tm/runtime/transaction.hpp"

namespace flextx::test {

class Application {
 public:
  Application(tm::Settings settings, Probe& probe)
      : probe_(probe), engine_(with_probe(std::move(settings)), base::no_diagnostics, Probe::files()) {}

  ~Application() {
    connections_.clear();
    tm::close_thread_connections();
  }

  // Recovers, and connects.
  void start() {
    engine_.start();
    probe_.look_away();
    for (const tm::Resource& resource : engine_.coordinator().resources.all())
      connections_.push_back(resource.new_connection());
  }

  // Books a transfer on each of the writers. Like tx_begin, it enlists the other resources too.
  tm::Transaction::Result transact(Ending ending, const std::vector<Engine>& writers, std::int64_t id,
                                   const std::optional<tm::KeyState>& key = {}) {
    tm::Transaction transaction(engine_.coordinator(), base::Duration::zero(),
                                {.keys = key ? std::vector{*key} : std::vector<tm::KeyState>()});
    try {
      // The objector comes last.
      transaction.enlist(
          std::span(connections_).first(connections_.size() - (ending == Ending::veto ? 0 : 1)));
      for (const Engine writer : writers) book(transaction, writer, id);
    } catch (const xa::Failure& failure) {
      return {transaction.rollback().outcome, failure.what()};
    }
    probe_.reach(after_the_work);
    if (ending == Ending::rollback) return transaction.rollback();
    using Return = tm::Transaction::Return;
    return transaction.commit(ending == Ending::early_commit ? Return::when_logged : Return::when_completed);
  }

  // The same transfer as one batch, or as two that are combined, and that the books need both of.
  tm::Transaction::Result commit_batches(Way way, const std::vector<Engine>& writers, std::int64_t id,
                                         const std::optional<tm::KeyState>& key) {
    std::vector<tm::Batch::Statement> statements;
    std::vector<tm::Resource*> resources;
    for (const Engine writer : writers) {
      resources.push_back(engine_.coordinator().find(to_string(writer)));
      statements.insert(statements.begin(), {to_string(writer), Bank::deposit_sql(1), {}, 1});
      statements.push_back({to_string(writer), "INSERT INTO transfers VALUES (:id)", {{"id", id}}, 1});
    }
    const tm::Batch whole{statements, resources};
    const tm::Batch deposits{whole.statements.first(writers.size()), resources};
    const tm::Batch notes{whole.statements.last(writers.size()), resources};
    tm::Transaction::Options options{.is_combined = way == Way::group};
    if (key) options.keys = {*key};
    const std::vector batches = way == Way::group ? std::vector{&deposits, &notes} : std::vector{&whole};
    return tm::run_batches(engine_.coordinator(), batches, options, base::Duration::zero()).ending;
  }

  // Reads the replies that an early return has left, as the next transaction would.
  void read_replies() {
    for (const auto& connection : connections_) connection->refresh();
  }

  tm::Keys& keys() { return engine_.coordinator().keys; }
  bool has_decisions() { return !engine_.coordinator().transactions.unpinned(base::Instant::max()).empty(); }

 private:
  // A resource that votes no, which makes the others roll back after they have prepared.
  static const xa_switch_t* objector() {
    constexpr auto open = [](char*, int, long) { return XA_OK; };
    constexpr auto agree = [](XID*, int, long) { return XA_OK; };
    constexpr auto refuse = [](XID*, int, long) { return XA_RBROLLBACK; };
    constexpr auto scan = [](XID*, long, int, long) { return 0; };
    static const xa_switch_t entries{"objector", TMNOFLAGS, 0,      open,   open, agree,
                                     agree,      agree,     refuse, refuse, scan, agree};
    return &entries;
  }

  static tm::Settings with_probe(tm::Settings settings) {
    Probe::wrap(settings.resources);
    settings.resources.push_back({"objector", {objector()}});
    return settings;
  }

  void book(tm::Transaction& transaction, Engine engine, std::int64_t id) {
    tm::RmConnection& connection =
        **std::ranges::find(connections_, to_string(engine), &tm::RmConnection::name);
    transaction.execute(connection, Bank::deposit_sql(1), {});
    transaction.execute(connection, "INSERT INTO transfers VALUES (:id)", {{"id", id}});
  }

  Probe& probe_;
  tm::Engine engine_;
  std::vector<std::shared_ptr<tm::RmConnection>> connections_;
};

}  // namespace flextx::test
