#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "xa/tables.hpp"

namespace flextx::test {

struct ServerBranch;
struct Session;

// A server's side of a table log: rows with their locks, and the locks of runs. A run is a row too. The
// methods take no time; one that would have to wait returns false, and can be tried again.
class Tables {
 public:
  using Record = xa::LogTables::Record;
  using Body = std::optional<std::string>;

  static constexpr const char* alive = "alive";
  static constexpr const char* fenced = "seized";
  // No row has this key. Each addition to the log shares its lock.
  static constexpr const char* log_barrier = "barrier";

  const std::map<std::string, std::string>& rows() const { return rows_; }
  // At a failover.
  void go_back_to(std::map<std::string, std::string> rows) { rows_ = std::move(rows); }
  // As the branch sees it.
  Body read(const ServerBranch* branch, const std::string& key) const;

  bool lock(const ServerBranch& branch, const std::string& key);
  bool share(const ServerBranch& branch, const std::string& key);
  bool is_locked(const std::string& key) const;
  // Under the lock. An empty body erases.
  void write(const ServerBranch& branch, const std::string& key, Body body);

  bool has_writes(const ServerBranch& branch) const;

  // For PostgreSQL's additions, which go with the commit.
  void defer(const ServerBranch& branch, const std::string& incarnation, std::span<const Record> records);
  // False if those fail.
  bool commit(const ServerBranch& branch);

  void hold(const std::string& incarnation, const Session* session) { holders_[incarnation] = session; }
  // Null if nobody holds it.
  const Session* holder(const std::string& incarnation) const;
  std::vector<const Session*> holders() const;

 private:
  struct Pending {
    std::map<std::string, Body> writes;
    std::string incarnation;
    std::vector<Record> deferred;
  };

  std::map<std::string, std::string> rows_;
  std::map<std::string, const ServerBranch*> locks_;
  std::multimap<std::string, const ServerBranch*> shares_;
  std::map<std::size_t, Pending> pending_;  // by the branch's number
  std::map<std::string, const Session*> holders_;
};

}  // namespace flextx::test
