#pragma once

#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <set>

#include "base/clock.hpp"
#include "tm/log/directory.hpp"
#include "tm/log/format.hpp"

namespace flextx::tm {

// A live incarnation's file in the directory log. Its lock on the file is the incarnation's sign of life.
// Thread-safe.
//
// Threads add to a batch, and whichever finds the disk idle writes that batch as one frame. Only a failed
// sync, or the loss of the file, stops it for good. After any other failure it starts a new file.
class DecisionWriter {
 public:
  DecisionWriter(Directory& directory, base::Clock& clock, base::Path path, const Uuid& log,
                 const Uuid& incarnation, std::size_t capacity, std::string_view origin);
  // Retires the incarnation if it leaves no decision behind.
  ~DecisionWriter();

  WriteResult force(const CommitRecord& commit_record);
  // For a decision whose write was left unknown. Throws std::runtime_error if it is worth asking again.
  Durability settle(std::uint64_t sequence);
  // Why it has stopped, if it has.
  std::optional<std::string> failure();
  void require_sign_of_life();
  void drop(std::uint64_t sequence);
  bool flush();

 private:
  using Records = std::map<std::uint64_t, std::string>;  // of decisions

  struct Batch {
    base::Encoder records;
    Records decisions;
    std::optional<WriteResult> result;
    std::condition_variable changed;  // it has a result, or its turn has come
  };

  WriteResult await(const std::shared_ptr<Batch>& batch, std::unique_lock<std::mutex>& lock);
  void wait_for_company(std::unique_lock<std::mutex>& lock);
  void write_next_batch(std::unique_lock<std::mutex>& lock);
  void announce(Batch& written, std::unique_lock<std::mutex>& lock);
  WriteResult write(const Batch& batch, std::unique_lock<std::mutex>& lock);
  WriteResult start_anew(std::size_t room, std::unique_lock<std::mutex>& lock);
  WriteResult abandon(std::unique_lock<std::mutex>& lock);
  std::string removal() const;
  WriteResult refusal() const;
  std::string live_records() const;

  base::FileSystem& files_;
  base::Clock& clock_;
  const std::string origin_records_;
  FrameFile file_;  // only for the thread that set writing_

  std::mutex mutex_;
  std::shared_ptr<Batch> next_ = std::make_shared<Batch>();
  bool writing_ = false;
  Records live_;
  std::set<std::uint64_t> unsettled_;  // the decisions that the file may hold too, because their write failed
  bool is_stale_ = false;              // the file may lack drops, or hold those, so it has to be written anew
  std::optional<std::string> failure_;
};

}  // namespace flextx::tm
