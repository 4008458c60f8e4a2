// The decoder of tokens and of the messages between coordinators, which come from the network.
#include <openssl/hmac.h>

#include <algorithm>

#include "base/bytes.hpp"
#include "tests/fuzz/target.hpp"
#include "tm/remote/message.hpp"

namespace flextx::test::fuzz {
namespace {

using namespace tm::remote;

constexpr std::string_view secret = "0123456789abcdef";

std::optional<Message> read(std::string_view text) {
  return unless_malformed(
      [&] { return unseal(text, [](const std::string&) { return std::string(secret); }); });
}

// What a peer with the secret could send, so that the fuzzer gets past the signature.
std::string signed_as_it_is(std::string_view body) {
  const std::string whole = std::string("ftx1_").append(body);
  std::string signature(32, '\0');
  HMAC(EVP_sha256(), secret.data(), secret.size(), reinterpret_cast<const unsigned char*>(whole.data()),
       whole.size(), reinterpret_cast<unsigned char*>(signature.data()), nullptr);
  std::string text = base::to_base64(std::string(body) + signature);
  std::ranges::replace(text, '+', '-');
  std::ranges::replace(text, '/', '_');
  std::erase(text, '=');
  return "ftx1_" + text;
}

std::vector<std::string> genuine() {
  const tm::Uuid uuid = tm::uuid_from_bytes("0123456789abcdef");
  const Place place{uuid, {uuid, UINT64_MAX}};
  const Message call{Kind::last_call, "shop", "stock", place, 1, {}, 1, base::Moment(base::Duration(1)),
                     {7, 8}};
  const std::string name(64, 'n');
  const Message longest{Kind::call,
                        name,
                        name,
                        place,
                        UINT64_MAX,
                        place,
                        UINT64_MAX,
                        call.deadline,
                        std::vector<std::uint64_t>(longest_lineage),
                        {ReplyStatus::hazard, std::string(5000, 'x'), {"55P03", true}}};
  return {seal(call, secret), seal(answer_to(call, {ReplyStatus::prepared}), secret), seal(longest, secret)};
}

}  // namespace

std::vector<std::string> seeds() {
  std::vector<std::string> all = genuine();
  for (std::string text : genuine()) {
    require(read(text).has_value(), "the longest message fits");
    std::ranges::replace(text, '-', '+');
    std::ranges::replace(text, '_', '/');
    const std::string bytes =
        base::from_base64(text.substr(5).append((4 - ((text.size() - 5) % 4)) % 4, '='));
    all.push_back(bytes.substr(0, bytes.size() - 32));
  }
  return all;
}

void check(std::string_view input) {
  static const std::vector<std::string> known = genuine();
  require(read(input).has_value() == (std::ranges::count(known, input) > 0),
          "only what was signed is accepted");
  if (auto message = read(signed_as_it_is(input))) {
    message->answer.reason.clear();
    require(read(seal(*message, secret)) == message, "a message survives being sent");
  }
}

}  // namespace flextx::test::fuzz
