#include "tm/remote/message.hpp"

#include <openssl/crypto.h>
#include <openssl/hmac.h>

#include <algorithm>
#include <utility>

#include "base/bytes.hpp"
#include "base/text.hpp"

namespace flextx::tm::remote {
namespace {

using base::Decoder;
using base::Encoder;
using base::Malformed;

constexpr std::string_view prefix = "ftx1_";  // the digit is the version
constexpr std::size_t signature_size = 32;
constexpr std::size_t longest_reason = 300;
constexpr std::size_t sqlstate_size = 5;
// A request has no reason to give, and release 1.0 ignores what stands there. So that tells what answers its
// sender can read.
constexpr std::string_view takes_cause_mark = "\x01";

std::string sign(std::string_view bytes, std::string_view secret) {
  std::string signature(signature_size, '\0');
  const std::string signed_bytes = std::string(prefix).append(bytes);
  if (HMAC(EVP_sha256(), secret.data(), static_cast<int>(secret.size()),
           reinterpret_cast<const unsigned char*>(signed_bytes.data()), signed_bytes.size(),
           reinterpret_cast<unsigned char*>(signature.data()), nullptr) == nullptr)
    throw std::runtime_error("OpenSSL could not compute an HMAC");
  return signature;
}

std::string to_url_safe(std::string_view bytes) {
  std::string text = base::to_base64(bytes);
  std::ranges::replace(text, '+', '-');
  std::ranges::replace(text, '/', '_');
  std::erase(text, '=');
  return text;
}

std::string from_url_safe(std::string_view text) {
  std::string padded = std::string(text).append((4 - (text.size() % 4)) % 4, '=');
  std::ranges::replace(padded, '-', '+');
  std::ranges::replace(padded, '_', '/');
  std::string bytes = base::from_base64(padded);
  if (to_url_safe(bytes) != text) throw Malformed("it is cut short, or has stray characters");
  return bytes;
}

void write(Encoder& out, std::string_view text) { out.varint(text.size()).raw(text); }

void write(Encoder& out, const Place& place) {
  out.raw(to_bytes(place.log))
      .raw(to_bytes(place.transaction.incarnation))
      .varint(place.transaction.sequence);
}

std::string read_text(Decoder& in) { return std::string(in.raw(in.varint())); }

Place read_place(Decoder& in) {
  return {uuid_from_bytes(in.raw(Uuid::static_size())),
          {uuid_from_bytes(in.raw(Uuid::static_size())), in.varint()}};
}

template <class Enum>
Enum read_enum(Decoder& in, Enum first, Enum last) {
  const Enum value{in.u8()};
  if (value < first || value > last) throw Malformed("it comes from a newer flextx");
  return value;
}

Message read_rest(Decoder& in, std::string sender) {
  Message message{read_enum(in, Kind::call, Kind::hello),
                  std::move(sender),
                  read_text(in),
                  read_place(in),
                  in.varint(),
                  read_place(in),
                  in.varint()};
  constexpr std::uint64_t far_future = std::uint64_t{1} << 48U;
  if (const std::uint64_t deadline = std::min(in.varint(), far_future); deadline != 0)
    message.deadline = base::Moment(base::Duration(deadline));
  for (std::uint8_t count = in.u8(); count > 0; --count) message.lineage.push_back(in.u64());
  message.answer = {read_enum(in, ReplyStatus::none, ReplyStatus::elsewhere), read_text(in)};
  if (message.answer.status == ReplyStatus::none) {
    message.takes_cause = std::exchange(message.answer.reason, "").starts_with(takes_cause_mark);
  } else if (!in.done()) {
    message.answer.cause = {read_text(in), in.u8() != 0};
  }
  if (!in.done() || message.answer.cause.sqlstate.size() > sqlstate_size ||
      message.lineage.size() > longest_lineage || !base::is_name(message.to))
    throw Malformed("it is not well formed");
  return message;
}

}  // namespace

ReplyStatus to_reply_status(Outcome outcome) {
  switch (outcome) {
    case Outcome::committed: return ReplyStatus::committed;
    case Outcome::rolled_back: return ReplyStatus::rolled_back;
    case Outcome::mixed: return ReplyStatus::mixed;
    case Outcome::hazard: break;
  }
  return ReplyStatus::hazard;
}

Message answer_to(Message request, Answer answer) {
  std::swap(request.from, request.to);
  request.deadline.reset();
  request.lineage.clear();
  request.answer = std::move(answer);
  if (!std::exchange(request.takes_cause, false)) request.answer.cause = {};
  return request;
}

bool answers(const Message& answer, const Message& request) {
  Message expected = answer_to(request, answer.answer);
  if (request.subordinate == Place()) expected.subordinate = answer.subordinate;
  return answer.answer.status != ReplyStatus::none && answer == expected;
}

std::uint64_t lineage_mark(std::string_view name) { return Decoder(to_bytes(name_uuid(name))).u64(); }

Superior to_superior(const std::string& peer, const Place& place, std::uint64_t branch) {
  return {peer, Encoder().raw(to_prepare_token(place)).varint(branch).take()};
}

std::pair<Place, std::uint64_t> read_superior(const Superior& superior) {
  Decoder in(superior.branch);
  return {read_place(in), in.varint()};
}

std::string to_prepare_token(const Place& subordinate) {
  Encoder out;
  write(out, subordinate);
  return out.take();
}

Place read_prepare_token(std::string_view prepare_token) {
  Decoder in(prepare_token);
  return read_place(in);
}

std::string seal(const Message& message, std::string_view secret) {
  Encoder out;
  write(out, message.from);
  out.u8(static_cast<std::uint8_t>(message.kind));
  write(out, message.to);
  write(out, message.superior);
  out.varint(message.branch);
  write(out, message.subordinate);
  out.varint(message.call);
  out.varint(message.deadline ? static_cast<std::uint64_t>(message.deadline->time_since_epoch().count()) : 0);
  out.u8(static_cast<std::uint8_t>(message.lineage.size()));
  for (const std::uint64_t mark : message.lineage) out.u64(mark);
  out.u8(static_cast<std::uint8_t>(message.answer.status));
  write(out, message.takes_cause ? std::string(takes_cause_mark)
                                 : base::shorten(message.answer.reason, longest_reason));
  if (const Cause& cause = message.answer.cause; cause != Cause()) {
    write(out, cause.sqlstate.substr(0, sqlstate_size));
    out.u8(cause.is_retryable ? 1 : 0);
  }
  out.raw(sign(out.bytes(), secret));
  return std::string(prefix) + to_url_safe(out.bytes());
}

Message unseal(std::string_view text, const std::function<std::string(const std::string&)>& secret_of) {
  if (text.size() > longest_text) throw Malformed("it is longer than 1,023 bytes");
  if (!text.starts_with(prefix)) throw Malformed("it does not start with " + std::string(prefix));
  const std::string bytes = from_url_safe(text.substr(prefix.size()));
  if (bytes.size() <= signature_size) throw Malformed("it is cut short");
  const std::string_view body = std::string_view(bytes).substr(0, bytes.size() - signature_size);
  Decoder in(body);
  std::string sender = read_text(in);
  if (!base::is_name(sender)) throw Malformed("it names no sender");
  if (CRYPTO_memcmp(sign(body, secret_of(sender)).data(), body.end(), signature_size) != 0)
    throw Malformed("its signature is wrong: it was changed or cut short, or the two secrets differ");
  return read_rest(in, std::move(sender));
}

}  // namespace flextx::tm::remote
