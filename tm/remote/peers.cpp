#include "tm/remote/peers.hpp"

#include <algorithm>

#include "base/bytes.hpp"
#include "base/text.hpp"

namespace flextx::tm::remote {
namespace {

// Where several processes share a name, each try reaches one of them by chance.
constexpr int most_tries = 64;

}  // namespace

const Peer& Peers::at(std::string_view name) const {
  const auto found = std::ranges::find(peers_, name, &Peer::name);
  if (found != peers_.end()) return *found;
  throw std::runtime_error(own_name_ + " has no peer named '" + std::string(name) + "'; add [peers." +
                           std::string(name) + "] to its configuration");
}

Message Peers::unseal(std::string_view text, const std::string& what) const try {
  Message message = remote::unseal(text, [this](const std::string& sender) { return at(sender).secret; });
  if (message.to != own_name_)
    throw base::Malformed("it is meant for " + message.to + ", and this is " + own_name_);
  return message;
} catch (const std::runtime_error& error) {
  throw std::runtime_error(what + " is refused: " + error.what());
}

Answer Peers::hear(const Message& request, const Response& response) const {
  if (response.is_refusal) throw std::runtime_error(response.text);
  Message answer = unseal(response.text, "its answer");
  if (!answers(answer, request)) throw std::runtime_error("its answer belongs to another request");
  return std::move(answer.answer);
}

std::function<Answer()> Peers::ask(Message request) const {
  request.from = own_name_;
  const Peer& peer = at(request.to);
  const std::string text = seal(request);
  return [this, request, text, &peer, pending = network_->send(peer, text)] {
    Answer answer = hear(request, pending());
    for (int tries = 1; answer.status == ReplyStatus::elsewhere && tries < most_tries; ++tries)
      answer = hear(request, network_->send(peer, text)());
    return answer;
  };
}

}  // namespace flextx::tm::remote
