#pragma once

#include "tm/log/decision_log.hpp"
#include "tm/resources/resources.hpp"

namespace flextx::tm {

// What a transaction has read of its idempotency key as it began.
struct KeyState {
  Resource* resource;
  std::string id;           // of its row
  std::string last_writer;  // of that; empty if there is none
  bool is_committed = false;
  base::Instant read_at;
  std::string text;  // as the application gave it
};

// The idempotency keys of transactions. Thread-safe. Methods throw std::runtime_error.
//
// All of a manager's keys are rows in one of its databases. A transaction reads its key's row as it begins,
// and writes it in its branch there as it commits, provided that nobody has written it meanwhile. So the key
// commits with the transaction, and of two that have one key, at most one commits. To say that a key has not
// committed, has_committed() writes the row too. That waits for an attempt in doubt, and fails every attempt
// that has begun.
class Keys {
 public:
  static constexpr std::size_t longest = 1024;

  struct Surroundings {
    Resources& resources;
    NoteStore& notes;
    base::Clock& clock;
    base::Diagnostics report;
    std::string manager;
    base::Duration retention;
    base::Duration lock_wait;
    std::function<TransactionId()> new_id;
    std::function<void(std::function<void()>)> in_background;
  };

  explicit Keys(Surroundings surroundings) : with_(std::move(surroundings)), choosing_(with_.clock) {}

  // If it says that the key has committed, that is durable.
  KeyState look_up(std::string_view key);
  // For an attempt that has rolled back. It waits for one that is committing. Nothing as well if the database
  // does not tell, as the next attempt will find out.
  std::optional<KeyState> look_up_if_committed(std::string_view key);
  // look_up() for each, in one round trip if none has been used.
  std::vector<KeyState> look_up(std::span<const std::string_view> keys);
  // In the transaction's branch on the keys' resource. False if another has written a row since it was read.
  bool write(RmConnection& connection, std::span<const KeyState> keys, const TransactionId& transaction);
  // Throws with a code of conflict if an attempt is still in doubt after the wait for a lock.
  bool has_committed(std::string_view key);

 private:
  Resource& resource();
  Resource& choose_resource();
  void require_no_keys_in(const std::string& name);

  std::string id_of(std::string_view key) const;
  KeyState read(RmConnection& connection, const std::string& id);
  template <class Work>
  auto despite_conflicts(Work work);
  std::int64_t expiry();
  void sweep_if_due();
  void sweep();

  const Surroundings with_;
  base::IoMutex choosing_;
  std::atomic<Resource*> resource_ = nullptr;
  std::atomic<bool> has_table_ = false;
  std::atomic<base::Instant> next_sweep_{};
};

}  // namespace flextx::tm
