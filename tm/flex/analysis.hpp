// What a plan can do, found without a database by exploring its reachability tree.
#pragma once

#include <functional>
#include <optional>
#include <set>
#include <string>

#include "tm/flex/program.hpp"

namespace flextx::tm::flex {

// The exploration stops at the lesser of these.
inline constexpr std::size_t most_states = 50'000;
inline constexpr std::size_t most_states_times_steps = 2'000'000;

struct Question {
  // A pattern of failure: these steps fail, and the others succeed. Without one, any step may do either.
  std::optional<std::set<Node>> failing;
  // Whether a resource has one writer at a time, if that is known.
  std::function<std::optional<bool>(const std::string& resource)> has_one_writer;
  // The words of a warning about a resource that has one writer at a time, and about one that may have.
  std::string if_one_writer = "the resource has one writer at a time";
  std::string if_not_known = "it will if the resource has one writer at a time";
};

// As in the Flex paper, a `when` is taken to hold, unless it has no names and does not.
Analysis analyze(const Program& program, const Question& question);

}  // namespace flextx::tm::flex
