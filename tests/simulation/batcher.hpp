#pragma once

#include <deque>

#include "tests/simulation/node.hpp"

namespace flextx::test {

// Submits batches, some of which fail, and judges what becomes of them. Invariants judges their transactions.
class Batcher {
 public:
  Batcher(World& world, Invariants& invariants, tm::Settings& settings);

  // Does not wait for them.
  void submit_some(Node& node, const std::vector<std::string>& keys);
  void check_outcomes();

 private:
  enum class Nature { sound, has_wrong_count, has_bad_data, fails_after_another };

  struct Submitted {
    std::vector<tm::Batch::Statement> statements;
    std::size_t first_statement = 0;
    std::optional<std::string> key;
    std::size_t attempt = 0;
    std::optional<tm::Outcome> answer;
  };

  struct Statement {
    std::size_t batch;
    Nature nature;
    std::vector<ServerBranch*> branches;  // in which it has run
  };

  void submit_one(Node& node, std::optional<std::string> key);
  Drivers::BatchEffect run(ServerBranch& branch, std::size_t number);
  void hear(std::size_t number, const tm::BatchEnding& ending);
  std::span<const Statement> statements_of(const Submitted& batch) const {
    return std::span(statements_).subspan(batch.first_statement, batch.statements.size());
  }

  Environment& env_;
  Invariants& invariants_;
  const tm::Settings& settings_;
  std::deque<Submitted> batches_;
  std::vector<Statement> statements_;
  std::map<std::size_t, std::set<std::size_t>> members_;  // by work
};

}  // namespace flextx::test
