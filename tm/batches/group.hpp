#pragma once

#include <memory>

#include "tm/batches/batch.hpp"

namespace flextx::tm {

// What the caller of one batch is told.
struct BatchEnding {
  std::optional<TransactionId> id;  // none if no transaction has begun
  Transaction::Result ending;
  bool is_retryable = false;
  std::vector<Result> results;
  std::optional<BatchRun::Fault> fault;
  std::optional<KeyState> used_key;  // which another transaction has committed

  static BatchEnding refusal(std::string reason, bool is_retryable, xa::DatabaseError cause = {});
};

// A batch for the coordinator to run, with its key yet to be looked up.
struct Submission {
  Batch batch;
  std::optional<std::string> key;
  std::function<void(BatchEnding)> on_end;
};

// One try at committing some batches as one transaction.
//
// Only a batch that has run alone is ever told of a failure. In a group it may have failed because of another
// member, whose work is then undone as well. So after a rollback a group only sorts its members for their
// next try.
class Group {
 public:
  static constexpr std::size_t most_members = 256;
  static constexpr std::size_t most_statements = 2048;
  static constexpr std::size_t most_bytes = std::size_t{1024} * 1024;  // well within the logical log's limit
  static constexpr std::size_t most_resources = 8;

  struct Entry {
    Entry(Coordinator& coordinator, Submission given);

    Submission submission;
    const base::Instant submitted_at;
    std::optional<TransactionId> id_when_queued;  // if it has a key, which is not read until later
    const std::size_t bytes;
    std::uint64_t cohort = 0;  // it combines only with those of the same
  };

  using Member = std::unique_ptr<Entry>;
  using Members = std::vector<Member>;

  // The members of a group that is being formed.
  class Forming {
   public:
    // It always takes the first.
    void take_if_it_fits(Member& member);

    Members members;
    std::vector<Resource*> resources;

   private:
    bool fits(const Entry& entry) const;

    std::size_t statements_ = 0;
    std::size_t bytes_ = 0;
  };

  // Each member is in one of these.
  struct Outcome {
    std::vector<std::pair<Member, BatchEnding>> ended;
    Members survivors;               // have shown no fault
    Members suspects;                // have failed on the data, and are to run alone in their turn
    Members expelled;                // may have to wait for something, and are to run alone beside the groups
    Members untried;                 // came after a failure
    bool has_to_take_turns = false;  // it has visited its databases together, and that may be why it failed
  };

  // More than one member are rolled back once they have been at work for as long as `slow`.
  Group(Coordinator& coordinator, Members members, base::Duration slow)
      : coordinator_(coordinator), members_(std::move(members)), slow_(slow) {}

  Outcome run(Visits preferred) &&;

 private:
  void look_up_keys();
  std::optional<BatchEnding> reason_not_to_run(const Entry& entry) const;
  base::Duration time_left(const Entry& entry) const;
  void expel_those_short_of_time();
  void run_one();
  void run_combined(Visits preferred);
  void sort_out(const BatchRun& run);
  void end(std::size_t index, BatchEnding ending);

  Coordinator& coordinator_;
  Members members_;
  const base::Duration slow_;
  Outcome outcome_;
};

// Runs a batch on the calling thread, and does not call its handler.
BatchEnding run_now(Coordinator& coordinator, Submission submission);

}  // namespace flextx::tm
