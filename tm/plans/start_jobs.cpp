// The jobs that settle whether a plan is to run at all: its key may be taken, or its transaction may not
// commit.
#include "tm/plans/codec.hpp"
#include "tm/plans/execution.hpp"

namespace flextx::tm {
namespace {

constexpr base::Duration shortest_pause_between_looks(50);
constexpr base::Duration longest_pause_between_looks(2000);

// A logical branch is in no scan. Its marker tells that it has committed, and is kept until the decision has
// gone.
bool awaits_replay(Coordinator& coordinator, const std::string& resource, const TransactionId& transaction) {
  const std::shared_ptr<RmConnection> connection = coordinator.connection_to(resource);
  const std::string marker = coordinator.replayer.marker(transaction, resource);
  bool has_marker = false;
  coordinator.resources.within_server_wait(*connection, [&] {
    has_marker = std::ranges::count(connection->database().markers().list(marker), marker) > 0;
  });
  if (has_marker) return false;
  const CommitRecords decisions = coordinator.log.read_all();
  const auto decision = decisions.find(transaction);
  return decision != decisions.end() &&
         std::ranges::any_of(decision->second.participants, [&](const auto& one) {
           return one.resource == resource && !one.script.empty();
         });
}

}  // namespace

// ----- The transaction that has submitted the plan

// The marker tells whether it has committed. Its other branches have to be finished too, or the plan's steps
// could miss what it has written.
Job Execution::inquire_submitter() {
  return [this, submitter = scheduler_.state().submitter.value(), looked = last_look_]() -> Completion {
    // To wait for the marker's lock would take a thread for as long as the transaction is in doubt.
    const base::Instant lately = coordinator_.clock.now() - shortest_pause_between_looks;
    if (may_be_prepared(coordinator_, {submitter.marked, {submitter.transaction}, lately}))
      return [this] { look_again(inquire_submitter()); };
    Attempt attempt(coordinator_, settings_, submitter.marked, submission_key(id_),
                    coordinator_.resources.server_wait());
    try {
      attempt.begin(true);
      const bool has_committed = !attempt.mark({});
      if (has_committed) attempt.confirm();
      const Transaction::Result result = (has_committed ? attempt.commit() : attempt.roll_back()).result;
      if (has_committed && result.outcome != Outcome::committed) throw Error(result.reason);
      // A scan from before the transaction had committed may be from before its branches had prepared.
      const base::Instant since = looked.value_or(coordinator_.clock.now());
      const bool is_in_doubt =
          has_committed && std::ranges::any_of(submitter.resources, [&](const std::string& resource) {
            return coordinator_.find(resource)->is_logical()
                       ? awaits_replay(coordinator_, resource, submitter.transaction)
                       : may_be_prepared(coordinator_, {resource, {submitter.transaction}, since});
          });
      return [this, has_committed, is_in_doubt] {
        log_trouble_.clear();
        last_look_ = coordinator_.clock.now();
        if (is_in_doubt) return look_again(inquire_submitter());
        start_ = has_committed ? Start::allowed : Start::never;
      };
    } catch (const std::exception& error) {
      attempt.roll_back();
      return [this, reason = with_name(submitter.marked, error.what())] {
        on_trouble("waiting_plan", "it is known whether its transaction has committed: " + reason,
                   inquire_submitter());
      };
    }
  };
}

void Execution::look_again(Job job) {
  const auto waited = std::chrono::ceil<base::Duration>(coordinator_.clock.now() - enrolled_);
  postponed_.push_back(std::move(job));
  if (!halted_)
    set_alarm(coordinator_.clock.moment() +
              std::clamp(waited / 10, shortest_pause_between_looks, longest_pause_between_looks));
}

// ----- The key

IdempotencyRecord Execution::own_claim() const {
  const std::string request =
      program().definition.name + codec::encode_without_types(scheduler_.state().parameters);
  return {id_, std::string(to_bytes(name_uuid(request)))};
}

// Only a plan that its caller still waits for may take the key. One that has been recovered without it was
// never acknowledged, and another may have run in its place so long ago that the key has expired.
Job Execution::claim_key() {
  return [this, own = own_claim(),
          may_take = !is_recovered_ && claim_.state == KeyClaim::State::unclaimed]() -> Completion {
    try {
      PlanStore& store = coordinator_.log.plans();
      const std::optional<IdempotencyRecord> claim =
          may_take ? store.claim(claim_.key, own) : store.find_claim(claim_.key);
      std::optional<PlanReport> report;
      if (claim && !claim->report.empty()) report = codec::decode_report(claim->report);
      return [this, claim, own, report] { on_claim(claim, own, report); };
    } catch (const std::exception& error) {
      return [this, reason = std::string(error.what())] { on_log_trouble(reason, claim_key()); };
    }
  };
}

void Execution::on_claim(const std::optional<IdempotencyRecord>& claim, const IdempotencyRecord& own,
                         std::optional<PlanReport> report) {
  log_trouble_.clear();
  claim_.state = claim && claim->plan == id_ ? KeyClaim::State::held : KeyClaim::State::taken;
  if (claim_.state == KeyClaim::State::held) return;
  if (!claim || is_recovered_) {
    claim_.refusal =
        "the key '" + claim_.key + "' was removed from the log while the plan waited for it; nothing was run";
  } else if (claim->digest != own.digest) {
    claim_.refusal = "the key '" + claim_.key + "' belongs to plan " + to_text(claim->plan) +
                     ", which has another name or other parameters; nothing was run";
  } else if (report) {
    claim_.earlier = std::move(report);
    claim_.earlier->repeated = true;
  } else if (start_ == Start::elsewhere) {
    claim_.earlier = {.id = to_text(claim->plan), .name = program().definition.name, .repeated = true};
  } else {
    look_again(claim_key());
  }
}

Job Execution::publish_report() {
  claim_.published = KeyClaim::Published::under_way;
  const bool is_over = scheduler_.is_over();
  IdempotencyRecord claim = own_claim();
  claim.report = codec::encode(report_locked());
  if (is_over) claim.expires = coordinator_.clock.moment() + settings_.key_retention;
  return [this, claim, is_over]() -> Completion {
    try {
      coordinator_.log.plans().update_claim(claim_.key, claim);
    } catch (const std::exception& error) {
      return [this, reason = std::string(error.what())] {
        on_log_trouble(reason,
                       [this] { return [this] { claim_.published = KeyClaim::Published::nothing; }; });
      };
    }
    try {
      coordinator_.log.plans().expire_claims(coordinator_.clock.moment());
    } catch (const std::exception& error) {
      coordinator_.report({base::Severity::warning, "log_failure",
                           std::string("old keys stay in the log for now: ") + error.what(), to_text(id_)});
    }
    return [this, is_over] {
      log_trouble_.clear();
      claim_.published = is_over ? KeyClaim::Published::final : KeyClaim::Published::interim;
    };
  };
}

}  // namespace flextx::tm
