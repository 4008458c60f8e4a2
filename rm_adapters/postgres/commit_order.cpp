#include "rm_adapters/postgres/commit_order.hpp"

#include "rm_adapters/postgres/tables.hpp"

namespace flextx::rm::postgres {
namespace {

// The vote fails in two ways of its own, by a division and by a cast.
constexpr std::string_view without_helper = "22012";
constexpr std::string_view at_another_level = "22P02";

}  // namespace

// Any sample locks the whole table for reading, whereas a plain query might read only its index. The advisory
// lock shows that the helper is there, after a restart too.
void CommitOrder::become_helper(std::int64_t number) {
  table_.ask("SELECT FROM " + table_.name() +
             " TABLESAMPLE SYSTEM (0); SELECT pg_catalog.pg_advisory_xact_lock(" + std::to_string(number) +
             ")");
}

// The helper is looked for after the insertion, so it was there during it.
void CommitOrder::rely_on_helper(std::int64_t number) {
  if (vote_.empty()) {
    vote_ = " (bigint) AS WITH vote AS (INSERT INTO " + table_.name() +
            " (id) VALUES (pg_catalog.pg_backend_pid()) RETURNING 1) SELECT FROM vote WHERE 1 / (CASE "
            "WHEN pg_catalog.current_setting('transaction_isolation') <> 'serializable' THEN 'no' "
            "WHEN pg_catalog.pg_try_advisory_xact_lock_shared($1) THEN '0' ELSE '1' END)::int = 1";
  }
  helper_ = number;
}

// The server remembers the conflict with the helper although the row is rolled back.
void CommitOrder::append_vote(std::string& command, bool is_read_only, bool switches_role) {
  if (!helper_) throw xa::Failure(xa::Code::rb_protocol, "a serializable branch has no helper");
  std::string vote;
  routines_.call(vote, vote_, {std::to_string(*helper_)});
  command.append(is_read_only ? "RELEASE flextx_read_only; " : "").append("SAVEPOINT flextx_vote; ");
  command.append(switches_role ? as_initial_role(vote) + "; " : vote).append("ROLLBACK TO flextx_vote; ");
}

void CommitOrder::explain(const Response& response) const {
  if (!helper_ || !response.has_tag("SAVEPOINT") || response.has_tag("ROLLBACK")) return;
  if (response.sqlstate == without_helper) {
    throw xa::Failure(xa::Code::rb_transient,
                      "the prepared helper that keeps transactions serializable was ended by someone else",
                      {"40001"});
  }
  if (response.sqlstate == at_another_level) {
    throw xa::Failure(xa::Code::rb_protocol,
                      "a statement has lowered the isolation level of a serializable transaction; remove it");
  }
}

}  // namespace flextx::rm::postgres
