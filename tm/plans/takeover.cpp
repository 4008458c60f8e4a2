// Taking over the plans that nobody owns.
#include "tm/plans/admission.hpp"
#include "tm/plans/codec.hpp"
#include "tm/plans/plans.hpp"

namespace flextx::tm {
namespace {

constexpr std::size_t most_takeovers_named = 100;

void require_resources_of(Coordinator& coordinator, const flex::Submitter& submitter) {
  std::vector<std::string> names = submitter.resources;
  names.push_back(submitter.marked);
  for (const std::string& name : names) {
    if (coordinator.find_for_work(name) == nullptr)
      throw std::runtime_error("its transaction used the resource '" + name +
                               "', which the configuration lacks");
  }
}

bool is_soon_finished(const flex::Definition& definition, const flex::PlanState& state) {
  const auto has_begun = [](const flex::Progress& step) { return step.attempts > 0; };
  const bool is_decided = state.decision.outcome != PlanOutcome::undecided;
  return !definition.reaches_outside() && (is_decided || std::ranges::any_of(state.steps, has_begun));
}

}  // namespace

// One call of adopt().
class Plans::Takeover {
 public:
  Takeover(Plans& plans, RecoveryReport& report, CopiedLog copies,
           std::function<void(Execution::Setup&)> adjust)
      : plans_(plans),
        coordinator_(plans.coordinator_),
        report_(report),
        copies_(copies),
        adjust_(std::move(adjust)) {}

  std::vector<std::shared_ptr<Execution>> run() && {
    try {
      using_log([this] { take_all(); });
    } catch (...) {
      start_all();  // Nobody else can take them now.
      throw;
    }
    start_all();
    return std::move(adopted_);
  }

 private:
  using Left = RecoveryReport::Kind;

  template <class Step>
  void using_log(Step step) try {
    step();
  } catch (const std::runtime_error& error) {
    report_.left.push_back({Left::log_failure, "", "", error.what()});
  }

  void take_all() {
    PlanStore& store = coordinator_.log.plans();
    for (const std::string& orphan : store.orphans()) {
      if (plans_.has_stopped()) return;
      if (!store.can_adopt()) return note_lack_of_room();
      using_log([&] { take(orphan); });
    }
  }

  void note_lack_of_room() {
    report_.made_progress |= !adopted_.empty();
    report_.left.push_back({Left::waiting_plan, "", "",
                            "some plans stay in the log until others end, as this process may open no more "
                            "files for them; raise its limit on open files (ulimit -n, or LimitNOFILE)"});
  }

  // The store holds other processes up while it asks whether the journal is wanted. So that question ends at
  // the first plan that can go on here, and the rest are revived afterwards.
  void take(const std::string& orphan) {
    std::optional<Execution::Setup> first;
    auto adoption =
        coordinator_.log.plans().adopt(orphan, [&](const Uuid& incarnation, const StoredPlans& stored) {
          for (auto plan = stored.begin(); plan != stored.end() && !first; ++plan) {
            if (is_trusted(incarnation, plan->first)) first = revive(plan->first, plan->second);
          }
          return stored.empty() || first;
        });
    if (!adoption || !first) return;
    StoredPlans& rest = adoption->plans;
    rest.erase(rest.begin(), rest.upper_bound(first->id));
    enrol(*std::move(first), adoption->journal);
    // One by one, so that each plan can use the memory of the slots before it.
    for (; !rest.empty(); rest.erase(rest.begin())) {
      if (auto setup = revive(rest.begin()->first, rest.begin()->second))
        enrol(*std::move(setup), adoption->journal);
    }
  }

  // The original of a copied log may be running the plan, or have finished it and erased its markers.
  bool is_trusted(const Uuid& incarnation, const TransactionId& id) {
    if (coordinator_.log.used_this_copy(incarnation) || copies_ == CopiedLog::trust) return true;
    report_.left.push_back(
        {Left::unknown_log, to_text(id), "",
         "plan " + to_text(id) +
             " was logged in another directory; if that was moved here, run flextx recover"});
    return false;
  }

  std::optional<Execution::Setup> revive(const TransactionId& id, const Slots& slots) {
    std::string subject = "plan " + to_text(id);
    try {
      auto [definition, state, key] = codec::read_plan(slots);
      if (plans_.is_own_ && !plans_.is_own_(id, key) && !is_soon_finished(definition, state))
        return std::nullopt;
      std::string origin = codec::read_origin(slots);
      subject = introduce_plan(id, {definition.name, key, origin});
      auto program = plans_.program_for(codec::definition_bytes(slots), std::move(definition));
      admit(coordinator_, plans_.settings_, *program, state.parameters);
      if (state.submitter) require_resources_of(coordinator_, *state.submitter);
      Execution::Setup setup{id, std::move(program), std::move(state), std::move(key), nullptr, true};
      setup.origin = std::move(origin);
      return setup;
    } catch (const std::runtime_error& error) {
      report_.left.push_back({Left::waiting_plan, to_text(id), "",
                              subject + " is kept, and cannot go on here: " + error.what()});
      return std::nullopt;
    }
  }

  void enrol(Execution::Setup setup, const std::shared_ptr<Journal>& journal) {
    setup.journal = journal;
    if (adjust_) adjust_(setup);
    const std::string subject = adopted_.size() < most_takeovers_named ? plans_.introduce(setup) : "";
    std::shared_ptr<Execution> execution = plans_.enrol(std::move(setup));
    // A manager that has begun to close lets go of the journal again, and so leaves its plans to the next.
    if (!execution) return;
    const TransactionId& id = adopted_.emplace_back(std::move(execution))->id();
    if (!subject.empty()) tell(subject + " was taken over by this process, as no other ran it", to_text(id));
  }

  void tell(std::string message, std::string plan) const {
    coordinator_.report({base::Severity::info, "plan_taken_over", std::move(message), std::move(plan)});
  }

  // Only at the end, so that the scan which the first of them makes is recent enough for all.
  void start_all() {
    // First, or a plan could run out of time although its signal has come.
    if (!adopted_.empty()) using_log([this] { plans_.signals_.deliver(); });
    for (const auto& execution : adopted_) execution->start(false);
    if (adopted_.size() > most_takeovers_named)
      tell("this process has taken over " + std::to_string(adopted_.size()) +
               " plans in all; flextx list shows them",
           "");
  }

  Plans& plans_;
  Coordinator& coordinator_;
  RecoveryReport& report_;
  const CopiedLog copies_;
  const std::function<void(Execution::Setup&)> adjust_;
  std::vector<std::shared_ptr<Execution>> adopted_;
};

std::vector<std::shared_ptr<Execution>> Plans::adopt(RecoveryReport& report, CopiedLog copies,
                                                     const std::function<void(Execution::Setup&)>& adjust) {
  return Takeover(*this, report, copies, adjust).run();
}

}  // namespace flextx::tm
