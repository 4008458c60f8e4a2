// The scripts of `flextx exec`, each divided as its session quotes at that moment.
#pragma once

#include <functional>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "cli/wrapper.hpp"
#include "sql/splitter.hpp"
#include "tm/engine/settings.hpp"

namespace flextx::cli {

struct Script {
  // From RESOURCE=SQL or RESOURCE=@FILE. Throws BadInput, UsageError or ConfigError.
  static Script read(const tm::Settings& settings, const std::string& argument);

  // For a message.
  std::string place(std::size_t line) const;
  std::string place_of_statement(std::size_t number, std::size_t line) const;

  std::string resource;
  sql::Dialect::Family family;
  std::string file;  // empty if the SQL was in the argument
  std::string text;
};

// Runs scripts in one transaction. Methods throw BadInput for a script that cannot be run as it is meant, and
// pass on what `execute` throws.
class ScriptRunner {
 public:
  using Execute = std::function<Result(const std::string& resource, std::string_view sql)>;
  using Results = std::vector<std::pair<std::string, Result>>;  // with their resources

  // Is asked before each statement is sent.
  using Guard = std::function<base::Refusal(const Script&, std::string_view sql, sql::Dialect)>;

  // The level is that of the transaction. The scripts must outlive this.
  ScriptRunner(const std::vector<Script>& scripts, Isolation isolation, Execute execute)
      : scripts_(scripts), isolation_(isolation), execute_(std::move(execute)) {}

  // Before any runs. It stops at text whose meaning an earlier statement may change.
  void check();
  // The guard may be empty.
  void run(const Guard& guard, Results& results);
  // Of the statement that has failed. Empty if none has.
  const std::string& place() const { return place_; }

 private:
  struct Quoting {
    sql::Dialect dialect;
    bool is_known;  // or else the session is asked before it matters
  };

  void check(const Script& script, std::set<std::string>& changed);
  void run(const Script& script, const Guard& guard, Results& results);
  Result execute(const Script& script, std::string_view sql);
  Wrapper wrapper_for(const Script& script) const;
  Quoting& quoting_of(const Script& script);
  void ask_quoting(const Script& script);
  std::optional<sql::Splitter::Statement> next(const Script& script, sql::Splitter& splitter);
  bool depends_on_quoting(const Script& script, sql::Splitter splitter);
  void refuse_ignored_pragma(const Script& script, const sql::Splitter::Statement& statement);

  const std::vector<Script>& scripts_;
  Isolation isolation_;
  Execute execute_;
  std::map<std::string, Quoting> quoting_;  // by resource
  std::string place_;
};

}  // namespace flextx::cli
