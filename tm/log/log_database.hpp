#pragma once

#include <atomic>
#include <optional>
#include <string>

#include "base/bytes.hpp"
#include "tm/log/decision_log.hpp"
#include "tm/resources/resources.hpp"
#include "tm/resources/rm_connection.hpp"

namespace flextx::tm {

// A transaction of flextx's own on one built-in resource. It never prepares, and rolls back by default.
class LocalTransaction {
 public:
  // The id must not be in use. Throws xa::Failure.
  LocalTransaction(RmConnection& connection, const TransactionId& id, const xa::BranchOptions& options = {});
  ~LocalTransaction();
  LocalTransaction(const LocalTransaction&) = delete;
  LocalTransaction& operator=(const LocalTransaction&) = delete;

  WriteResult try_commit();
  // Throws xa::Failure unless the commit is durable.
  void commit();

 private:
  xa::Code call(xa::Call call);

  RmConnection& connection_;
  const xa::Xid xid_;
  Branch branch_;
  xa::Code refusal_ = xa::Code::ok;
};

// The resource that holds a table log, with connections that serve nothing else. Thread-safe.
class LogDatabase {
 public:
  using Tables = xa::LogTables;

  // A transaction on the log's tables. Methods throw std::runtime_error.
  class Change {
   public:
    explicit Change(LogDatabase& database) : Change(database, database.borrow()) {}
    Change(LogDatabase& database, std::shared_ptr<RmConnection> connection)
        : connection_(std::move(connection)), branch_(*connection_, {database.nonce_, ++database.changes_}) {}

    Tables* operator->() const { return &connection_->database().log_tables(); }
    WriteResult try_commit() { return branch_.try_commit(); }
    void commit() { branch_.commit(); }

   private:
    std::shared_ptr<RmConnection> connection_;
    LocalTransaction branch_;
  };

  LogDatabase(const ResourceSettings& resource, const xa::Limits& limits, const std::string& manager,
              const Uuid& nonce, base::Clock& clock = base::system_clock());

  const std::string& name() const { return resource_.name(); }
  const xa::Traits& traits() const { return resource_.traits(); }
  std::shared_ptr<RmConnection> new_connection() const { return resource_.new_direct_connection(); }

  // "<manager>/<kind>/<rest>"
  std::string key(std::string_view kind, std::string_view rest = {}) const {
    return std::string(prefix_).append(kind).append("/").append(rest);
  }
  std::string incarnation_key(const Uuid& incarnation) const { return key("run", to_text(incarnation)); }
  // What follows the last slash.
  static std::string_view leaf(std::string_view key) { return key.substr(key.rfind('/') + 1); }

  // These throw std::runtime_error, and are for outside a Change.
  bool has_tables();
  void require_tables();
  std::vector<Tables::Record> list(const std::string& prefix);
  std::optional<std::string> find(const std::string& key);
  std::vector<Tables::Incarnation> incarnations(const std::string& prefix);
  bool is_held(const Uuid& incarnation);
  std::vector<xa::Xid> scan() { return borrow()->scan(); }

  // Closes the connections that a busier time has left over.
  void close_spare() { pool_.close_expired(); }

  // Puts the resource's name before an error of its adapter.
  std::string explain(const std::exception& error) const;

 private:
  std::shared_ptr<RmConnection> borrow() { return pool_.borrow(); }
  template <class Query>
  auto ask(Query query);

  Resource resource_;
  ConnectionPool pool_;
  const std::string prefix_;
  const Uuid nonce_;
  std::atomic<std::uint64_t> changes_ = 0;
};

// Reads a row's body.
template <class Decode>
auto decode_row(const std::string& key, std::string_view body, Decode decode) try {
  return decode(body);
} catch (const base::Malformed& error) {
  throw std::runtime_error("cannot use the row " + key + " of flextx_log: " + error.what() +
                           "; restore it, or see \"A damaged log\" in docs/runbook.md");
}

}  // namespace flextx::tm
