#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "tests/simulation/world/deed.hpp"
#include "tm/plans/endpoint.hpp"

namespace flextx::test {

// A service for HTTP steps, with the network that leads to it. It honours idempotency keys: it repeats its
// answer to a key that it knows, and rejects a request that its compensation has overtaken.
class WebService final : public tm::Endpoint {
 public:
  static constexpr const char* name = "service";
  // A request's body has the members of a Deed, and "rows", which says how many the reply is to have.
  static constexpr const char* work_path = "/do";
  static constexpr const char* undo_path = "/undo";
  // For a request that is retried for ever, so that no rejection of it may last.
  static constexpr const char* endless_path = "/insist";

  explicit WebService(Environment& env) : env_(env) {}

  Reply send(const HttpRequest& request, const std::atomic<bool>& cancelled) override;
  const std::vector<Deed>& deeds() const { return deeds_; }

 private:
  struct Answer {
    Reply reply;
    Time ready{};
    bool has_effect = false;
  };

  Answer serve(const HttpRequest& request);
  Answer work(const HttpRequest& request);
  Answer undo(const HttpRequest& request, const std::string& key);

  Environment& env_;
  std::map<std::string, Answer> answers_;  // by key
  std::vector<Deed> deeds_;
};

}  // namespace flextx::test
