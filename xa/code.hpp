#pragma once

#include <xa.h>

#include <stdexcept>
#include <string>

namespace flextx::xa {

// The result of an xa_ call. A foreign switch may return values that are not listed.
enum class Code : int {
  ok = XA_OK,
  read_only = XA_RDONLY,
  retry = XA_RETRY,
  heuristic_mixed = XA_HEURMIX,
  heuristic_rollback = XA_HEURRB,
  heuristic_commit = XA_HEURCOM,
  heuristic_hazard = XA_HEURHAZ,
  no_migrate = XA_NOMIGRATE,
  rb_rollback = XA_RBROLLBACK,
  rb_communication = XA_RBCOMMFAIL,
  rb_deadlock = XA_RBDEADLOCK,
  rb_integrity = XA_RBINTEGRITY,
  rb_other = XA_RBOTHER,
  rb_protocol = XA_RBPROTO,
  rb_timeout = XA_RBTIMEOUT,
  rb_transient = XA_RBTRANSIENT,
  async = XAER_ASYNC,
  rm_error = XAER_RMERR,
  unknown_xid = XAER_NOTA,
  invalid = XAER_INVAL,
  protocol = XAER_PROTO,
  rm_failed = XAER_RMFAIL,
  duplicate_xid = XAER_DUPID,
  outside = XAER_OUTSIDE,
};

constexpr bool is_rollback(Code code) { return code >= Code::rb_rollback && code <= Code::rb_transient; }
// Another transaction was in the way.
constexpr bool is_conflict(Code code) {
  return code == Code::rb_deadlock || code == Code::rb_timeout || code == Code::rb_transient;
}
constexpr bool is_heuristic(Code code) {
  return code >= Code::heuristic_mixed && code <= Code::heuristic_hazard;
}

// The standard's name, such as "XAER_RMFAIL".
std::string to_string(Code code);

// How a database has named its refusal of a statement or a commit.
struct DatabaseError {
  std::string sqlstate;
  int number = 0;  // the engine's own, if it has any
};

// An operating error on its way to the C boundary, where it becomes a result code and a message.
class Failure : public std::runtime_error {
 public:
  Failure(Code code, const std::string& message, DatabaseError cause = {})
      : std::runtime_error(message), code_(code), cause_(std::move(cause)) {}
  Code code() const { return code_; }
  const DatabaseError& cause() const { return cause_; }

 private:
  Code code_;
  DatabaseError cause_;
};

// Any other exception leaves the branch's state unknown, which is what XAER_RMFAIL says.
inline Code code_of(const std::exception& error) {
  const auto* failure = dynamic_cast<const Failure*>(&error);
  return failure != nullptr ? failure->code() : Code::rm_failed;
}

inline DatabaseError cause_of(const std::exception& error) {
  const auto* failure = dynamic_cast<const Failure*>(&error);
  return failure != nullptr ? failure->cause() : DatabaseError();
}

}  // namespace flextx::xa
