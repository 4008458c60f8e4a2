#include "tm/log/log_database.hpp"

#include "tm/protocol/voting.hpp"

namespace flextx::tm {
namespace {

// Recovery comes by more often than this, so one connection stays.
constexpr base::Duration longest_idle_time = std::chrono::seconds(15);

// A process that is stopped in a transaction would otherwise keep the log's rows locked against every host.
xa::Limits for_the_log(xa::Limits limits) {
  limits.serves_log = true;
  return limits;
}

}  // namespace

using State = Branch::State;

LocalTransaction::LocalTransaction(RmConnection& connection, const TransactionId& id,
                                   const xa::BranchOptions& options)
    : connection_(connection), xid_(own_xid(id)) {
  connection_.database().set_options(options);
  const bool was_open = connection_.is_open();
  xa::Code code = call(xa::Call::start);
  // The connection died while it was idle.
  if (code == xa::Code::rm_failed && was_open) code = call(xa::Call::start);
  if (code != xa::Code::ok) throw xa::Failure(code, connection_.error());
}

LocalTransaction::~LocalTransaction() {
  if (branch_.state == State::active) call(xa::Call::end_failed);
  if (branch_.state != State::finished && connection_.is_open()) call(xa::Call::rollback);
}

xa::Code LocalTransaction::call(xa::Call call) {
  connection_.submit(call, xid_);
  return connection_.complete();
}

WriteResult LocalTransaction::try_commit() {
  Voting voting({&branch_, 1});
  for (Calls calls = voting.start(); !calls.empty();) {
    const Call next = calls.front();
    calls = voting.on(
        Reply{next, call(next.operation == Operation::end ? xa::Call::end : xa::Call::commit_one_phase)});
  }
  if (!voting.objection()) return {Durability::durable};
  refusal_ = voting.objection()->code;
  return {voting.decision() == Decision::abort ? Durability::not_written : Durability::unknown,
          connection_.error()};
}

void LocalTransaction::commit() {
  const WriteResult result = try_commit();
  if (result.durability != Durability::durable) throw xa::Failure(refusal_, result.error);
}

LogDatabase::LogDatabase(const ResourceSettings& resource, const xa::Limits& limits,
                         const std::string& manager, const Uuid& nonce, base::Clock& clock)
    : resource_(resource, for_the_log(limits)),
      pool_([this] { return new_connection(); }, {.idle = longest_idle_time}, clock),
      prefix_(manager + "/"),
      nonce_(nonce) {}

template <class Query>
auto LogDatabase::ask(Query query) try {
  const std::shared_ptr<RmConnection> connection = borrow();
  connection->refresh();
  connection->open();
  connection->database().log_tables().require_primary();
  return query(connection->database().log_tables());
} catch (const xa::Failure& failure) {
  throw std::runtime_error(explain(failure));
}

bool LogDatabase::has_tables() {
  return ask([](Tables& tables) { return tables.exist(); });
}

void LogDatabase::require_tables() {
  ask([](Tables& tables) { tables.require(); });
}

std::vector<LogDatabase::Tables::Record> LogDatabase::list(const std::string& prefix) {
  return ask([&](Tables& tables) { return tables.list(prefix, Tables::no_limit); });
}

std::optional<std::string> LogDatabase::find(const std::string& key) {
  auto found = ask([&](Tables& tables) { return tables.list(key, 1); });
  if (found.empty() || found.front().key != key) return std::nullopt;
  return std::move(found.front().body);
}

std::vector<LogDatabase::Tables::Incarnation> LogDatabase::incarnations(const std::string& prefix) {
  return ask([&](Tables& tables) { return tables.incarnations(prefix); });
}

bool LogDatabase::is_held(const Uuid& incarnation) {
  return ask([&](Tables& tables) { return tables.is_held(incarnation_key(incarnation)); });
}

std::string LogDatabase::explain(const std::exception& error) const {
  const std::string start = name() + ": ";
  return std::string_view(error.what()).starts_with(start) ? error.what() : start + error.what();
}

}  // namespace flextx::tm
