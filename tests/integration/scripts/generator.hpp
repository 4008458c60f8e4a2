// Random scripts that fill the table notes (id, note), with all that makes SQL hard to divide.
#pragma once

#include <string>

#include "tests/support/client.hpp"

namespace flextx::test {

struct RandomScript {
  std::string text;
  std::string for_client;  // the same, but with the DELIMITER that MariaDB's client needs around each block
};

// The same for a seed on every platform. It leaves nothing but notes behind.
RandomScript random_script(Engine engine, unsigned seed);
// With a slip of the fingers at the start of some line, which may or may not leave it valid.
std::string damaged(std::string text, unsigned seed);

}  // namespace flextx::test
