// A caller's key. A plan that has one is logged first, then claims it, and only then begins. One that finds
// it taken does nothing, and answers with the report of the plan that has it.
#include "tm/plans/codec.hpp"
#include "tm/plans/execution.hpp"

namespace flextx::tm {
namespace {

constexpr base::Duration pause_between_looks(50);

}  // namespace

Claim Execution::own_claim() const {
  const std::string request = program().definition.name + codec::encode(scheduler_.state().parameters);
  return {id_, std::string(to_bytes(name_uuid(request)))};
}

Execution::Errand Execution::claim_key() {
  return [this, own = own_claim()]() -> Sequel {
    try {
      PlanStore& store = coordinator_.log.plans();
      const Claim claim = store.claim(key_, own);
      if (!claim.report.empty()) codec::decode_report(claim.report);
      // It must not come back after a crash, and find the key expired.
      if (claim.plan != id_) journal_->sync(journal_->erase(id_));
      return [this, claim, own] { on_claim(claim, own); };
    } catch (const std::exception& error) {
      return [this, reason = std::string(error.what())] { on_log_trouble(reason, claim_key()); };
    }
  };
}

void Execution::on_claim(const Claim& claim, const Claim& own) {
  log_trouble_.clear();
  // One that has been erased must never run, even if the key has expired while it looked.
  if (claim.plan == id_ && key_state_ == KeyState::unclaimed) {
    key_state_ = KeyState::held;
    return;
  }
  key_state_ = KeyState::taken;
  if (claim.digest != own.digest || claim.plan == id_) {
    refusal_ = "the key '" + key_ + "' belongs to plan " + to_text(claim.plan) +
               ", which has another name or other parameters; nothing was run";
  } else if (!claim.report.empty()) {
    earlier_ = codec::decode_report(claim.report);
    earlier_->repeated = true;
  } else if (!halted_) {
    postponed_.push_back(claim_key());
    set_alarm(coordinator_.clock.moment() + pause_between_looks);
  }
}

Execution::Errand Execution::publish_report() {
  published_ = Published::under_way;
  const bool is_over = scheduler_.is_over();
  Claim claim = own_claim();
  claim.report = codec::encode(report_locked());
  if (is_over) claim.expires = coordinator_.clock.moment() + coordinator_.key_retention;
  return [this, claim, is_over]() -> Sequel {
    try {
      coordinator_.log.plans().update_claim(key_, claim);
    } catch (const std::exception& error) {
      return [this, reason = std::string(error.what())] { on_log_trouble(reason, [] { return [] {}; }); };
    }
    try {
      coordinator_.log.plans().expire_claims(coordinator_.clock.moment());
    } catch (const std::exception& error) {
      coordinator_.report(Severity::warning,
                          std::string("old keys stay in the log for now: ") + error.what());
    }
    return [this, is_over] {
      log_trouble_.clear();
      published_ = is_over ? Published::final : Published::interim;
    };
  };
}

}  // namespace flextx::tm
