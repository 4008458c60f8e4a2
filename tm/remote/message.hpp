// What coordinators say to each other, in tokens and in requests of their own. docs/log-format.md has the
// bytes.
//
// Each message is about transactions whose ids are never reused, and what it says of them stays true. So one
// that is repeated or replayed does no harm, and none needs a nonce.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "base/clock.hpp"
#include "tm/protocol/branch.hpp"
#include "tm/protocol/identity.hpp"

namespace flextx::tm::remote {

inline constexpr std::size_t longest_text = 1023;
inline constexpr std::size_t longest_lineage = 16;

// A transaction, and the log that answers for it.
struct Place {
  Uuid log{};
  TransactionId transaction;

  bool operator==(const Place&) const = default;
};

// The values are sent.
enum class Kind : std::uint8_t {
  call = 1,   // a call goes in a token, and so does its answer
  last_call,  // the answer is a vote
  prepare,
  commit,
  rollback,
  inquire,  // the only one that goes from the subordinate to the superior
  hello,
};

// The values are sent.
enum class ReplyStatus : std::uint8_t {
  none,  // it is a request
  working,
  prepared,
  read_only,
  committed,
  rolled_back,
  mixed,
  hazard,
  pending,    // ask again later
  elsewhere,  // ask another process
};

// Why a part was rolled back, for the caller's program.
struct Cause {
  std::string sqlstate;
  bool is_retryable = false;

  bool operator==(const Cause&) const = default;
};

struct Answer {
  ReplyStatus status = ReplyStatus::none;
  std::string reason;  // cut short when it is sent
  Cause cause{};

  bool operator==(const Answer&) const = default;
};

ReplyStatus to_reply_status(Outcome outcome);

// An answer is its request, with sender and receiver swapped.
struct Message {
  Kind kind = Kind::hello;
  std::string from;
  std::string to;
  Place superior;
  std::uint64_t branch = 0;  // which of the superior's this is about
  Place subordinate;         // nil until the superior has heard from it
  std::uint64_t call = 0;    // counts the calls of that branch
  std::optional<base::Moment> deadline;
  std::vector<std::uint64_t> lineage;  // hashes of the names of the services that lead to the receiver
  Answer answer;
  bool takes_cause = false;  // in its answer, which release 1.0 would refuse

  bool operator==(const Message&) const = default;
};

Message answer_to(Message request, Answer answer);
bool answers(const Message& answer, const Message& request);
std::uint64_t lineage_mark(std::string_view name);

// How the subordinate logs whose part it is, and what the superior logs of the subordinate.
Superior to_superior(const std::string& peer, const Place& place, std::uint64_t branch);
std::pair<Place, std::uint64_t> read_superior(const Superior& superior);
std::string to_prepare_token(const Place& subordinate);
Place read_prepare_token(std::string_view prepare_token);

// Letters, digits, - and _, which fit in a header or a URL.
std::string seal(const Message& message, std::string_view secret);
// Reads nothing but the sender's name before it has checked the signature. Throws base::Malformed.
Message unseal(std::string_view text, const std::function<std::string(const std::string& sender)>& secret_of);

}  // namespace flextx::tm::remote
