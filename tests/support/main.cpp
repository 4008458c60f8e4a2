#define CATCH_CONFIG_RUNNER
#include "tests/support/catch.hpp"
#include "tests/support/role.hpp"

// NOLINTNEXTLINE(bugprone-exception-escape): that ends a role with its message
int main(int argc, char** argv) {
  const auto& roles = flextx::test::Role::all();
  if (argc < 2 || !roles.contains(argv[1])) return Catch::Session().run(argc, argv);
  roles.at(argv[1])({argv + 2, argv + argc});
}
