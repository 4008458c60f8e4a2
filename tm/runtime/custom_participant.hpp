#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>

#include "tm/protocol/branch.hpp"
#include "xa/switch.hpp"

namespace flextx::tm {

// A branch that has no switch: a resource of the application's own, or another service. It takes XA's calls
// and gives XA's results, so the protocol treats it like any other.
class CustomParticipant {
 public:
  // Throws xa::Failure for any result but XA_OK and XA_RDONLY.
  using Answer = std::function<xa::Code()>;

  virtual ~CustomParticipant() = default;

  // Does not wait, and does not throw.
  virtual Answer send(xa::Call call) = 0;
  // How it enters phase one.
  virtual Branch branch() const { return {}; }
  // Logged with the decision.
  virtual std::string prepare_token() const { return {}; }
  // Whether it is another service, and has not answered.
  virtual bool is_unreachable() const { return false; }
  // Whether the transaction may be asked to commit yet.
  virtual base::Refusal unfinished_business() const { return {}; }
};

// Lists the prepared custom participants of one kind by their keys, as xa_recover lists branches. It may
// throw anything.
using ParticipantFactory = std::function<std::map<std::string, std::shared_ptr<CustomParticipant>>()>;
using ParticipantFactories = std::map<std::string, ParticipantFactory, std::less<>>;

}  // namespace flextx::tm
