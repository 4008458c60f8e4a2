// What a service's answer means for a step. docs/http-steps.md has the table.
#pragma once

#include <set>

#include "tm/flex/scheduler.hpp"
#include "tm/plans/code.hpp"

namespace flextx::tm {

class RequestFailed : public Error {
 public:
  enum class Kind {
    rejected,     // the service has not done it, and will not
    turned_away,  // for who asks, which tells nothing of an earlier request with the key
    put_off,      // it has not got this request, or wants it later
    unknown,
  };

  RequestFailed(const std::string& message, Kind kind, base::Duration retry_after = {})
      : Error(message), kind_(kind), retry_after_(retry_after) {}

  Kind kind() const { return kind_; }
  bool may_have_happened() const { return kind_ == Kind::unknown || is_partial_; }
  // With `is_partial`, the requests for earlier rows have been carried out.
  RequestFailed with_prefix(const std::string& prefix, bool is_partial) const {
    RequestFailed longer(prefix + what(), kind_, retry_after_);
    longer.results_ = results_;
    longer.is_partial_ = is_partial;
    return longer;
  }
  // The step's results, if it is known to have stopped after some rows of its for_each. Otherwise empty.
  Parameters results() const { return results_ ? *results_ : Parameters(); }
  void set_results(Parameters results) { results_ = std::make_shared<const Parameters>(std::move(results)); }
  flex::Advice advice() const {
    return {kind_ == Kind::rejected || kind_ == Kind::turned_away, retry_after_};
  }

 private:
  Kind kind_;
  base::Duration retry_after_;
  bool is_partial_ = false;
  std::shared_ptr<const Parameters> results_;
};

struct HttpCall {
  Endpoint& endpoint;
  const HttpRequest& request;  // as the plan has it
  const Scope& scope;
  const std::string& key;
  const std::atomic<bool>& cancelled;
};

// Each throws RequestFailed.
Yield send_step(const HttpCall& call);
// For the step's compensation, which needs only some of the results. It returns those that the reply has.
Parameters send_step_again(const HttpCall& call);
// False if it is a DELETE that has found nothing to delete.
bool send_compensation(const HttpCall& call);

}  // namespace flextx::tm
