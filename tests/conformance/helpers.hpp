#pragma once

#include <future>

#include "tests/support/administration.hpp"

namespace flextx::test {

// Returns once the thread has ended. The work must not use Catch2's assertions.
template <class Work>
auto on_another_thread(Work work) {
  return std::async(std::launch::async, work).get();
}

}  // namespace flextx::test
