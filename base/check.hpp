#pragma once

#include <cstdio>
#include <cstdlib>
#include <optional>
#include <string>

// States an invariant, in every build. To go on past a broken one could make a wrong decision durable, while
// a crash is what recovery is built for.
#define FLEXTX_CHECK(condition) \
  ((condition) ? void() : ::flextx::base::fail_check(#condition, __FILE__, __LINE__))

namespace flextx::base {

// The answer to "may this go on?": nothing for yes, and otherwise the reason why not.
using Refusal = std::optional<std::string>;

[[noreturn]] inline void fail_check(const char* condition, const char* file, int line) {
  std::fprintf(stderr, "flextx: a bug has broken the invariant %s, at %s:%d\n", condition, file, line);
  std::abort();
}

}  // namespace flextx::base
