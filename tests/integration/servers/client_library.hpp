// What differs between the MySQL client libraries that the tests are built with.
#pragma once

#include <mysql.h>

#include <memory>

#include "tests/support/catch.hpp"

namespace flextx::test {

// Whether flextx sees the replies on a native handle, which takes a Connector/C that it knows.
bool is_tapped();

// While it lives, the client library claims a version that flextx has never heard of.
class UnknownLibrary {
 public:
  UnknownLibrary();
  ~UnknownLibrary();
  UnknownLibrary(const UnknownLibrary&) = delete;
  UnknownLibrary& operator=(const UnknownLibrary&) = delete;
};

// Runs the test case twice, the second time with an UnknownLibrary.
inline std::unique_ptr<UnknownLibrary> either_library() {
  return GENERATE(true, false) ? nullptr : std::make_unique<UnknownLibrary>();
}

void turn_on_reconnect(MYSQL* handle);

}  // namespace flextx::test
