// What `flextx exec --dry-run` must not send, because no rollback would undo it.
#pragma once

#include <map>
#include <memory>
#include <set>

#include "base/text.hpp"
#include "cli/script.hpp"
#include "cli/words.hpp"
#include "tm/engine/engine.hpp"

namespace flextx::cli {

class DryRun {
 public:
  // `execute` works in the scripts' transaction.
  DryRun(tm::Coordinator& coordinator, ScriptRunner::Execute execute)
      : coordinator_(coordinator), execute_(std::move(execute)) {}

  // For a statement whose turn has come. Throws Error if the database cannot be asked.
  base::Refusal refusal(const Script& script, std::string_view sql, sql::Dialect dialect);
  // After the scripts: makes the checks that only the commit itself would have made.
  void check_deferred(const std::vector<Script>& scripts);

 private:
  // The functions, triggers and views of a PostgreSQL database. Names are in lower case, and have no schema.
  struct Code {
    void add(const std::string& name, std::string_view text);
    std::optional<std::string> lasting_call_from(std::set<std::string> names) const;

    std::map<std::string, std::set<std::string>> uses;
  };

  // One of MySQL's that has no transactions.
  struct LastingTable {
    std::string database;  // in lower case
    std::string description;
    bool is_within_reach;  // of a statement that does not name its database
  };

  Code& code_in(const std::string& resource);
  const std::vector<LastingTable>& lasting_tables_of(const std::string& resource);
  base::Refusal on_postgres(const std::string& resource, std::string_view sql, const Words& words);
  base::Refusal on_mysql(const std::string& resource, const Words& words);
  bool is_new_sequence(const std::string& resource, std::string_view literal);
  // On a connection of its own, so that the scripts' session stays as they left it.
  Result ask_outside(const std::string& resource, const std::string& sql, const Parameters& parameters);

  tm::Coordinator& coordinator_;
  ScriptRunner::Execute execute_;
  // By resource.
  std::map<std::string, Code> code_;
  std::map<std::string, std::shared_ptr<tm::RmConnection>> connections_;
  std::map<std::string, std::vector<LastingTable>> lasting_tables_;  // one for each database
};

}  // namespace flextx::cli
