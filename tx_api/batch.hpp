// From a Batch and its options to what the coordinator runs, and from its ending back.
#pragma once

#include <flextx/core.hpp>

#include "tm/batches/group.hpp"

namespace flextx {

class FLEXTX_LOCAL Batch::State {
 public:
  // An empty batch has no state.
  static std::span<const tm::Batch::Statement> statements_of(const std::unique_ptr<State>& state) {
    return state ? state->statements : std::span<const tm::Batch::Statement>();
  }

  std::vector<tm::Batch::Statement> statements;
};

namespace api {

// Throws Error if the batch is refused. The submission refers to the statements, and has no handler yet.
tm::Submission check_batch(tm::Coordinator& coordinator, std::span<const tm::Batch::Statement> statements,
                           const BatchOptions& options);
// Throws unless the batch has committed.
std::vector<Result> results_of(tm::BatchEnding ending, const std::optional<std::string>& key);

}  // namespace api
}  // namespace flextx
