#pragma once

#include <atomic>
#include <optional>

#include "rm_adapters/sqlite/database.hpp"
#include "rm_adapters/sqlite/recorder.hpp"
#include "rm_adapters/sqlite/redo.hpp"

namespace flextx::rm::sqlite {

// Owns the hooks of the connection that the application uses. In a branch they take the redo file's lock at
// the first statement, feed the recorder, and keep the application from committing. Outside one they keep it
// from writing past a branch in doubt.
class Guard {
 public:
  // While one exists, statements are the adapter's own and the hooks let them through.
  class Own {
   public:
    explicit Own(Guard& guard);
    ~Own();
    Own(const Own&) = delete;
    Own& operator=(const Own&) = delete;

   private:
    Guard& guard_;
    bool was_own_;
  };

  Guard(const Database& database, RedoFile& redo, Recorder& recorder, base::Duration lock_wait);
  ~Guard();
  Guard(const Guard&) = delete;
  Guard& operator=(const Guard&) = delete;

  void begin_branch();
  // After that, for a branch that cannot write and whose reads block no writer: it takes no turn at the file.
  void read_without_lock() { needs_lock_ = false; }
  // For a snapshot, which knows that a prepared branch has no decision yet.
  void read_past_prepared_branch() { has_looked_ = true; }
  void end_branch() { in_branch_ = false; }
  // The branch is prepared. Any further use makes the open transaction rollback-only, and leaves the record
  // to be replayed.
  void seal() { sealed_ = true; }

  // Takes the redo file's lock, or makes the branch rollback-only.
  void enter();
  // Why the open transaction must not commit.
  const std::optional<xa::Failure>& rollback_reason() const { return rollback_reason_; }
  void set_rollback_only(xa::Code code, const std::string& reason, xa::DatabaseError cause = {});
  // Makes the branch rollback-only if the application has taken over a hook that it depends on.
  void check_hooks();
  // Whether check_hooks() has found that nothing kept the application from committing.
  bool may_have_committed() const { return may_have_committed_; }
  // Stops the running statement and any wait. Any thread may call it.
  void cancel() { cancelled_ = true; }
  // Makes a cancelled branch rollback-only, on a thread that holds the connection.
  void notice_cancellation();
  // Makes the branch rollback-only if the application's last call failed for another cause than its SQL or
  // its data.
  void notice_error();
  // Makes the branch rollback-only if a write may have failed while the application's trace callback stood in
  // for this one's.
  void check_trace();
  // Whether the application may have set a pragma that durability depends on since this was last asked.
  bool take_pragma_change();
  // Whether the application may have set a pragma, attached a database or made a temporary object.
  bool has_state() const { return has_state_; }

  // Of the last row that a statement has inserted, other than by a trigger, since this was last asked.
  std::optional<std::int64_t> take_inserted_rowid() { return std::exchange(inserted_rowid_, std::nullopt); }

 private:
  // Which hooks were ours already.
  struct Kept {
    bool update;
    bool commit;
    bool rollback;
  };

  Kept install_hooks();
  void install_authorizer();
  bool has_authorizer();
  bool watching() const { return in_branch_ && !own_; }
  bool refuse_if_sealed();
  bool no_branch_in_doubt();

  int on_authorize(int action, const char* first, const char* second, const char* schema);
  bool allows_pragma(std::string_view name);
  bool allows_vacuum(std::string_view schema);
  void on_statement();
  void on_statement_end(sqlite3_stmt* statement);
  void on_change(const Recorder::Change& change);
  bool on_busy(int attempts);
  bool allows_commit();

  const Database& database_;
  RedoFile& redo_;
  Recorder& recorder_;
  const base::Duration lock_wait_;

  // Guarded by the connection's mutex, which SQLite holds in each hook.
  bool own_ = false;
  bool in_branch_ = false;
  bool needs_lock_ = true;
  bool has_looked_ = false;  // for a branch in doubt, instead of taking the lock
  bool has_state_ = false;
  std::optional<std::int64_t> inserted_rowid_;
  bool sealed_ = false;
  bool pragma_changed_ = false;
  bool authorizer_called_ = false;
  bool trace_called_ = false;
  bool planned_write_ = false;  // to the main database
  bool may_have_committed_ = false;
  std::optional<xa::Failure> rollback_reason_;
  base::Instant busy_until_{};

  std::atomic<bool> cancelled_ = false;
};

}  // namespace flextx::rm::sqlite
