#include "base/text.hpp"

#include "tests/support/catch.hpp"

namespace flextx::base {
namespace {

TEST_CASE("printable text is valid UTF-8 with no control character") {
  CHECK(printable("größe € 😀") == "größe € 😀");
  CHECK(printable("a\x1B[2J\x7F\xC2\x9B\xC2\x80\r\n\t|\xC2\xA0") == "a [2J      |\xC2\xA0");
  CHECK(printable("a\x1B\r\n\tb", "\n\t") == "a  \n\tb");
  // An 8-bit CSI, an overlong ESC, a surrogate, and characters that are cut short.
  CHECK(printable("\x9B|\xC0\x9B|\xED\xA0\x80|\xE2\x82|\xE2\x1B|\xF0") == "�|��|���|��|� |�");
}

TEST_CASE("printable JSON has the same value with its control characters escaped") {
  CHECK(printable_json("[\"é\xC2\x9B\x7F\\n\xFF\"]") == R"(["é\u009b\u007f\n�"])");
}

}  // namespace
}  // namespace flextx::base
