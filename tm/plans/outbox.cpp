// Plans that a transaction submits.
//
// As the transaction commits, one of its branches adds a marker for the plan, and then the plan is logged. So
// a crash before the plan is durable rolls the transaction back, and after that the marker tells whoever has
// the plan whether to run it or to drop it.
#include <algorithm>

#include "tm/plans/codec.hpp"
#include "tm/plans/plans.hpp"

namespace flextx::tm {
namespace {

// The logical log would not replay a marker.
bool can_take_marker(const Resource& resource) { return resource.family() && !resource.is_logical(); }

bool holds_log_in_file(const RmConnection& branch) {
  return branch.holds_log() && branch.traits().single_writer;
}

// The best first. A file that holds the log has to take the plan as well. Otherwise a server is best, as it
// can get the table without a lock on the rest.
std::vector<RmConnection*> branches_for_marker(const Transaction& transaction) {
  std::vector<RmConnection*> branches;
  for (const auto& branch : transaction.connections()) {
    if (can_take_marker(*transaction.coordinator().find(branch->name()))) branches.push_back(branch.get());
  }
  std::ranges::stable_sort(branches, std::greater(), [](const RmConnection* branch) {
    return std::tuple(holds_log_in_file(*branch), !branch->traits().single_writer, branch->holds_log());
  });
  return branches;
}

// A marker in a branch that has only read would cost a lone writer two phases, and may not be allowed there.
RmConnection& choose_writer(const std::vector<RmConnection*>& branches) {
  if (branches.size() == 1 || holds_log_in_file(*branches.front())) return *branches.front();
  const auto writer = std::ranges::find(branches, xa::Role::writer, &RmConnection::role);
  return writer != branches.end() ? **writer : *branches.front();
}

Resource& resource_for_marker(Coordinator& coordinator) {
  const auto all = coordinator.resources.configured();
  // A server that holds the log need not prepare. A file that does cannot wait for a superior's verdict.
  const auto fitness = [](const Resource& resource) {
    const bool is_file = resource.traits().single_writer;
    return std::tuple(can_take_marker(resource), !is_file, resource.settings().holds_log != is_file);
  };
  const auto found = std::ranges::max_element(all, {}, fitness);
  if (found == all.end() || !can_take_marker(*found))
    throw PlanRefused(
        "to submit a plan, a transaction needs a resource that has a url and does not use the logical log");
  return *found;
}

// On a server, another connection makes the table. In a file the branch does, and may yet roll that back.
void require_marker_table(Coordinator& coordinator, RmConnection& branch) {
  if (coordinator.find(branch.name())->has_markers) return;
  branch.traits().single_writer
      ? branch.database().markers().require_table()
      : coordinator.resources.require_markers(*coordinator.connection_to(branch.name()));
}

}  // namespace

// A plan from its submission to the end of its transaction, whose observers own this.
class Plans::Outgoing : public std::enable_shared_from_this<Outgoing> {
 public:
  Outgoing(Plans& plans, Transaction& transaction, Submission submission)
      : plans_(plans),
        coordinator_(plans.coordinator_),
        transaction_(transaction),
        submission_(std::move(submission)) {}
  // A transaction that is left to recovery tells nobody of its end.
  ~Outgoing() {
    if (execution_) execution_->start(false);
  }
  Outgoing(const Outgoing&) = delete;
  Outgoing& operator=(const Outgoing&) = delete;

  const TransactionId& id() const { return id_; }

  // A child that commits passes the plan on to its parent.
  void follow(std::size_t depth) {
    const auto self = shared_from_this();
    if (depth == 0) {
      // After the application's callbacks, which may still enlist resources.
      return transaction_.nesting().observe(0, {[self] { self->do_last(&Outgoing::stage); },
                                                [self](Outcome outcome) { self->on_end(outcome); }});
    }
    transaction_.nesting().observe(depth, {nullptr, [self, depth](Outcome outcome) {
                                             if (outcome == Outcome::committed) self->follow(depth - 1);
                                           }});
  }

 private:
  void do_last(void (Outgoing::*step)()) {
    transaction_.nesting().observe(
        0, {[self = shared_from_this(), step] { self->or_roll_back(step); }, [](Outcome) {}});
  }

  void or_roll_back(void (Outgoing::*step)()) {
    try {
      (this->*step)();
    } catch (const std::runtime_error& error) {
      const auto* const failure = dynamic_cast<const xa::Failure*>(&error);
      if (failure != nullptr && !transaction_.is_cancelled()) transaction_.note_failure(failure->code());
      transaction_.nesting().set_rollback_only(
          0, "plan " + submission_.program->definition.name + " cannot be submitted: " + error.what(),
          failure != nullptr ? failure->cause() : xa::DatabaseError());
    }
  }

  RmConnection& add_marker() {
    if (branches_for_marker(transaction_).empty()) {
      const std::shared_ptr<RmConnection> connection = transaction_.borrow(resource_for_marker(coordinator_));
      transaction_.enlist({&connection, 1});
    }
    RmConnection& branch = choose_writer(branches_for_marker(transaction_));
    try {
      // If the application has ended the branch on the native handle, the marker would commit by itself.
      branch.database().require_sound_branch();
      require_marker_table(coordinator_, branch);
      if (!branch.database().markers().add(coordinator_.marker_key(submission_key(id_)),
                                           codec::encode(Parameters())))
        throw xa::Failure(xa::Code::rm_error, "flextx_steps has not taken its marker");
    } catch (const xa::Failure& failure) {
      coordinator_.find(branch.name())->has_markers = false;
      throw with_name(branch.name(), failure);
    }
    return branch;
  }

  void stage() {
    RmConnection& marked = add_marker();
    flex::PlanState state{coordinator_.clock.moment(), std::move(submission_.parameters)};
    flex::Submitter& submitter = state.submitter.emplace(transaction_.id(), marked.name());
    for (const auto& branch : transaction_.connections()) {
      if (branch.get() != &marked) submitter.resources.push_back(branch->name());
    }
    DecisionLog& log = coordinator_.log;
    // The log cannot be written until this branch ends, so the plan goes with the branch.
    if (holds_log_in_file(marked)) {
      log.plans().attach(id_, codec::slots_of(submission_.program->definition, state, "", log.origin()),
                         marked.database().log_tables());
      is_attached_ = true;
      return;
    }
    std::shared_ptr<Journal> journal = plans_.journal_for(*submission_.program);
    if (log.incarnation() != id_.incarnation)
      throw PlanRefused("this process was cut off from the log meanwhile");
    execution_ = plans_.enrol({.id = id_,
                               .program = submission_.program,
                               .state = std::move(state),
                               .journal = std::move(journal),
                               .is_stored = false,
                               .origin = log.origin()});
    if (!execution_) throw PlanRefused("the manager is closing, and takes no more plans");
    std::tie(journal_, position_) = execution_->log_submission();
    // By then the transaction's other plans have been staged, so all share one sync.
    transaction_.before_decision([self = weak_from_this()] { self.lock()->or_roll_back(&Outgoing::force); });
  }

  // This write follows the marker. So a process that takes the plan over finds the marker, or waits for it.
  void force() { std::exchange(journal_, nullptr)->sync(position_); }

  void on_end(Outcome outcome) {
    journal_.reset();
    if (is_attached_ && outcome != Outcome::rolled_back) coordinator_.background.wake_recovery();
    if (!execution_) return;
    const bool is_delivered =
        outcome == Outcome::committed && !coordinator_.transactions.look_up(transaction_.id());
    if (is_delivered || outcome == Outcome::rolled_back) execution_->settle(is_delivered);
    std::exchange(execution_, nullptr)->start(false);
  }

  Plans& plans_;
  Coordinator& coordinator_;
  Transaction& transaction_;
  Submission submission_;
  const TransactionId id_ = coordinator_.new_id();
  std::shared_ptr<Execution> execution_;  // from when it is staged until it is started
  std::shared_ptr<Journal> journal_;
  Journal::Position position_ = 0;
  bool is_attached_ = false;
};

TransactionId Plans::submit_with(Transaction& transaction, std::shared_ptr<const flex::Program> program,
                                 Parameters parameters) {
  if (transaction.is_read_only() || transaction.is_snapshot())
    throw PlanRefused("a read-only transaction cannot submit a plan");
  Submission submission{std::move(program), std::move(parameters)};
  check(submission);
  if (branches_for_marker(transaction).empty()) resource_for_marker(coordinator_);
  const auto outgoing = std::make_shared<Outgoing>(*this, transaction, std::move(submission));
  outgoing->follow(transaction.nesting().depth());
  return outgoing->id();
}

}  // namespace flextx::tm
