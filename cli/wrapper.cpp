#include "cli/wrapper.hpp"

#include <boost/algorithm/string/predicate.hpp>

namespace flextx::cli {
namespace {

using Family = sql::Dialect::Family;

// On MariaDB, any other BEGIN opens a block.
bool begins_transaction(const Words& words, Family family) {
  if (words.is(0, {"start"})) return family != Family::sqlite && words.is(1, {"transaction"});
  return words.is(0, {"begin"}) &&
         (family != Family::mysql || words.size() == (words.is(1, {"work"}) ? 2U : 1U));
}

bool commits_transaction(const Words& words, Family family) {
  return words.is(0, {"commit"}) || (family != Family::mysql && words.is(0, {"end"}));
}

bool rolls_transaction_back(const Words& words, Family family) {
  if (family == Family::postgres && words.is(0, {"abort"})) return true;
  return words.is(0, {"rollback"}) && !words.has({"to"});
}

// Whether what the statement sets or makes would end with its transaction.
bool lasts_until_commit(const Words& words, Family family) {
  if (family == Family::sqlite) return words.is(0, {"pragma"}) && words.has({"defer_foreign_keys"});
  if (family == Family::mysql) return false;
  for (std::size_t at = 0; at < words.size(); ++at) {
    if (words.is(at, {"on"}) && words.is(at + 1, {"commit"}) && !words.is(at + 2, {"preserve"})) return true;
    if (words.is(at, {"set_config"}) && !words.is(at + 6, {"false"})) return true;
  }
  return words.is(0, {"set"}) && words.is(1, {"local", "constraints", "transaction"});
}

// Such a setting is for the transactions that begin later, and the one of exec has begun by then.
bool sets_transaction_mode(const Words& words) {
  for (std::size_t at = 0; at < words.size(); ++at) {
    for (const char* const mode : {"_isolation", "_read_only", "_deferrable"}) {
      if (boost::icontains(words[at].text, mode, std::locale::classic())) return true;
    }
  }
  return words.has({"transaction"});
}

// Whether the statement only sets something for the session, the same in a transaction as outside one.
bool is_session_setting(const Words& words, Family family) {
  if (lasts_until_commit(words, family) || sets_transaction_mode(words)) return false;
  if (family == Family::sqlite) {
    return words.is(0, {"pragma"}) &&
           words.is(words.is(2, {"."}) ? 3 : 1,
                    {"busy_timeout", "cache_size", "foreign_keys", "ignore_check_constraints",
                     "legacy_alter_table", "recursive_triggers", "writable_schema"});
  }
  if (family == Family::mysql) {
    return words.size() == 0 ||
           (words.is(0, {"set", "use"}) && !words.is(1, {"default", "password", "statement"}) &&
            !words.has({"(", "global", "persist", "persist_only"}));
  }
  const std::size_t function = words.is(1, {"pg_catalog"}) ? 3 : 1;
  return words.is(0, {"set", "reset"}) ||
         (words.is(0, {"select"}) && words.is(function, {"set_config"}) && words.size() == function + 8);
}

struct NamedLevel {
  Isolation isolation;
  const char* option;
};

// From the words that follow ISOLATION LEVEL.
std::optional<NamedLevel> level_at(const Words& words, std::size_t at) {
  if (words.is(at, {"serializable"})) return NamedLevel{Isolation::serializable, "serializable"};
  if (words.is(at, {"repeatable"}) && words.is(at + 1, {"read"}))
    return NamedLevel{Isolation::repeatable_read, "repeatable_read"};
  if (!words.is(at, {"read"})) return std::nullopt;
  if (words.is(at + 1, {"committed"})) return NamedLevel{Isolation::read_committed, "read_committed"};
  if (words.is(at + 1, {"uncommitted"})) return NamedLevel{Isolation::read_uncommitted, "read_uncommitted"};
  return std::nullopt;
}

// Returns the number of words that the mode has.
std::size_t require_mode(const Words& words, std::size_t at, Isolation isolation, std::size_t line) {
  const auto require = [&](bool is_met, const std::string& wish, const std::string& option) {
    if (!is_met) {
      throw sql::BadScript(line, "the BEGIN asks for " + wish + ", which exec sets for all its resources " +
                                     "at once; give --isolation " + option + ", or remove those words");
    }
  };
  const auto are = [&](std::string_view one, std::string_view next) {
    return words.is(at, {one}) && words.is(at + 1, {next});
  };
  const bool is_snapshot = isolation == Isolation::snapshot;
  if (words.is(at, {","})) return 1;
  if (are("not", "deferrable") || (are("read", "write") && !is_snapshot)) return 2;
  if (are("read", "only")) {
    require(is_snapshot, "a read-only transaction", "snapshot");
    return 2;
  }
  if (are("with", "consistent") && words.is(at + 2, {"snapshot"})) {
    require(is_snapshot, "a snapshot", "snapshot");
    return 3;
  }
  const std::optional<NamedLevel> level = are("isolation", "level") ? level_at(words, at + 2) : std::nullopt;
  if (!level) {
    throw sql::BadScript(line,
                         "exec cannot begin its transaction as this BEGIN asks; remove what it has from '" +
                             std::string(words[at].text) + "' on");
  }
  require(isolation == level->isolation || (is_snapshot && level->isolation == Isolation::repeatable_read),
          "an isolation level", level->option);
  return level->isolation == Isolation::serializable ? 3 : 4;
}

}  // namespace

bool Wrapper::admit(const sql::Splitter::Statement& statement, sql::Dialect dialect) {
  const Family family = dialect.family;
  const std::size_t line = statement.line;
  // Nearly all of a dump's text is in these.
  const bool is_insert = Words(statement.sql, dialect, 1).is(0, {"insert"});
  const Words words(statement.sql, dialect, is_insert ? 1 : statement.sql.size());
  if (rolls_transaction_back(words, family)) {
    throw sql::BadScript(line,
                         "the script rolls its transaction back; to try it out, end it with COMMIT instead "
                         "and give --dry-run");
  }
  if (begins_transaction(words, family)) {
    begin(words, line);
    return false;
  }
  if (commits_transaction(words, family)) {
    commit(words, line);
    return false;
  }
  if (commit_ && !is_session_setting(words, family)) {
    throw sql::BadScript(line, "this statement is meant to run after the COMMIT on line " +
                                   std::to_string(*commit_) +
                                   ", but exec commits last; move it before the COMMIT, or run it by itself");
  }
  // If it ran, it might change how the commit checks what was deferred.
  if (commit_) return is_followed_;
  if (!begin_ && !first_work_ && !is_session_setting(words, family)) first_work_ = line;
  if (begin_ && is_followed_ && lasts_until_commit(words, family)) {
    throw sql::BadScript(line,
                         "this would outlast the script's COMMIT, and affect the next script for the same "
                         "resource; give each of them an exec of its own, or join them");
  }
  return true;
}

void Wrapper::begin(const Words& words, std::size_t line) {
  if (begin_) {
    throw sql::BadScript(line, "a second transaction begins here, after the one on line " +
                                   std::to_string(*begin_) +
                                   ", but exec runs only one; join them, or give each an exec of its own");
  }
  if (first_work_) {
    throw sql::BadScript(*first_work_,
                         "this statement is meant to run before the BEGIN on line " + std::to_string(line) +
                             ", but exec begins first; move it after the BEGIN, or run it by itself");
  }
  // SQLite's three kinds differ only in when they take the file's lock.
  std::size_t at = words.is(1, {"deferred", "immediate", "exclusive"}) ? 2 : 1;
  if (words.is(at, {"transaction", "work"})) ++at;
  while (at < words.size()) at += require_mode(words, at, isolation_, line);
  begin_ = line;
}

void Wrapper::commit(const Words& words, std::size_t line) {
  if (!begin_ || commit_) {
    throw sql::BadScript(line,
                         "this COMMIT has no BEGIN, and exec commits only once, at its end; remove it, or "
                         "wrap the whole script in one BEGIN and COMMIT");
  }
  std::size_t at = words.is(1, {"transaction", "work"}) ? 2 : 1;
  if (words.is(at, {"and"}) && words.is(at + 1, {"no"}) && words.is(at + 2, {"chain"})) at += 3;
  if (words.is(at, {"no"}) && words.is(at + 1, {"release"})) at += 2;
  if (at < words.size()) {
    throw sql::BadScript(line,
                         "exec cannot end its transaction as this COMMIT asks; remove what it has from '" +
                             std::string(words[at].text) + "' on");
  }
  commit_ = line;
}

void Wrapper::finish() const {
  if (!begin_ || commit_) return;
  throw sql::BadScript(*begin_,
                       "this BEGIN has no COMMIT, so the script may have been cut short; if it is whole, end "
                       "it with COMMIT");
}

}  // namespace flextx::cli
