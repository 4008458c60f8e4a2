#include "tests/support/catch.hpp"
#include "tests/support/port.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

TEST_CASE("the example of two services commits a transfer over HTTP and rolls one back") {
  const Port shop;
  const Port bank;
  // Taken from the kernel and given back, as the example's own server does not share its port.
  const Variable http("BANK_HTTP_PORT", std::to_string(Port().number()));
  const Variable first("SHOP_PORT", std::to_string(shop.number()));
  const Variable second("BANK_PORT", std::to_string(bank.number()));
  const Ran ran = run({FLEXTX_SOURCE_DIR "/examples/services/run.sh", FLEXTX_BUILD_DIR});
  CHECK(ran.status == 0);
  CHECK_THAT(ran.output, has("committed\nshop has 70, bank has 30") && has("CHECK constraint failed"));
  CHECK(ran.output.ends_with("shop has 70, bank has 30\n"));
}

TEST_CASE("the example of the lecture's funds transfer commits and refuses an overdraft") {
  const Scratch scratch;
  const auto transfer = [&](const char* amount) {
    const Variable config(
        "FLEXTX_CONFIG",
        scratch.write("flextx.toml",
                      "name = 'n'\n[log]\ndirectory = 'log'\n[resources.audit]\nurl = 'sqlite:audit.db'\n"));
    return run({FLEXTX_BUILD_DIR "/examples/funds_transfer_cpp", scratch.path(), amount});
  };
  CHECK(transfer("30").output == "bank A has 70, bank B has 130\n");
  const Ran refused = transfer("71");
  CHECK(refused.status == 1);
  CHECK_THAT(refused.errors, has("account: it voted to roll back"));
  CHECK(transfer("70").output == "bank A has 0, bank B has 200\n");
}

}  // namespace
}  // namespace flextx::test
