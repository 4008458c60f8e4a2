#pragma once

#include <atomic>
#include <memory>
#include <optional>

#include "base/clock.hpp"
#include "base/file_system.hpp"
#include "rm_adapters/sqlite/redo.hpp"

namespace flextx::rm::sqlite {

// The file <database>-flextx. It holds the record of the one branch that can be prepared at a time.
//
// Its lock guards the database: a branch holds it from its first statement to its end. So a record
// whose lock is free belongs to a branch in doubt, and no other may begin until that one is resolved.
class RedoFile {
 public:
  enum class Entry { entered, busy, in_doubt };

  // Unlocks at the end of a scope.
  class Passage {
   public:
    explicit Passage(RedoFile& file) : file_(file) {}
    ~Passage() { file_.leave(); }
    Passage(const Passage&) = delete;
    Passage& operator=(const Passage&) = delete;

   private:
    RedoFile& file_;
  };

  RedoFile(base::FileSystem& files, const base::Path& database);

  // Takes the lock once there is no record. Gives up at the deadline, or when `cancelled` is set.
  Entry enter(base::Instant deadline, const std::atomic<bool>& cancelled);
  // Takes the lock whatever the file holds, in order to resolve it.
  bool take_over(base::Instant deadline);
  void leave();
  bool is_held() const { return held_; }

  // Needs no lock.
  std::optional<Redo> read();
  // Waits only while the record has an owner, who may be about to clear it.
  bool wait_until_empty(base::Instant deadline);

  void write(const Redo& redo);
  // If a crash undoes this, the marker shows that the record has been applied.
  void clear();
  void clear_durably();
  // Keeps a copy of the record under another name, and clears it.
  void set_aside(const Redo& redo);

 private:
  void open();
  void follow_name();
  bool try_lock();

  base::FileSystem& files_;
  const base::Path database_;
  const base::Path path_;
  std::unique_ptr<base::File> file_;
  bool held_ = false;
};

}  // namespace flextx::rm::sqlite
