// The pure machines, as transcripts of what they are told and what they ask for.
#include "tests/support/catch.hpp"
#include "tm/protocol/delivery.hpp"
#include "tm/protocol/recovery_plan.hpp"
#include "tm/protocol/voting.hpp"

namespace flextx::tm {
namespace {

using xa::Code;
using State = Branch::State;
using Branches = std::vector<Branch>;

constexpr Branch writer{State::active, xa::Role::writer};
constexpr Branch reader{State::active, xa::Role::reader};

template <class Machine>
Calls answer(Machine& machine, const Calls& calls, const std::vector<Code>& codes = {}) {
  Calls next;
  for (std::size_t i = 0; i < calls.size(); ++i) {
    std::ranges::copy(machine.on(Reply{calls[i], codes.empty() ? Code::ok : codes[i]}),
                      std::back_inserter(next));
  }
  return next;
}

TEST_CASE("two writers vote together and the decision waits for the log") {
  Branches branches{writer, reader, writer};
  Voting voting(branches);
  const Calls prepares = answer(voting, voting.start());
  CHECK(prepares == Calls{{0, Operation::prepare}, {2, Operation::prepare}});
  CHECK(answer(voting, prepares).empty());
  REQUIRE(voting.awaits_log());

  const auto [durability, decision, phase_two] = GENERATE(table<Durability, Decision, Calls>({
      {Durability::durable,
       Decision::commit,
       {{0, Operation::commit}, {1, Operation::commit_one_phase}, {2, Operation::commit}}},
      {Durability::not_written,
       Decision::abort,
       {{0, Operation::rollback}, {1, Operation::rollback}, {2, Operation::rollback}}},
      {Durability::unknown, Decision::unknown, {{1, Operation::rollback}}},
  }));
  voting.on(durability);
  CHECK(voting.decision() == decision);
  CHECK(Delivery(decision, branches).round() == phase_two);
}

TEST_CASE("a lone writer decides and the readers wait for it") {
  Branches branches{reader, writer};
  Voting voting(branches);
  const Calls commits = answer(voting, voting.start());
  CHECK(commits == Calls{{1, Operation::commit_one_phase}});
  answer(voting, commits, {Code::rb_integrity});
  CHECK_FALSE(voting.awaits_log());
  CHECK(Delivery(voting.decision(), branches).round() == Calls{{0, Operation::rollback}});
}

TEST_CASE("votes that are all read-only need no log") {
  Branches branches{writer, writer};
  Voting voting(branches);
  answer(voting, answer(voting, voting.start()), {Code::read_only, Code::read_only});
  CHECK_FALSE(voting.awaits_log());
  CHECK(voting.decision() == Decision::commit);
  CHECK(Delivery(Decision::commit, branches).round().empty());
}

TEST_CASE("a branch that voted no hears nothing more and one that did not answer is rolled back") {
  Branches branches{writer, writer, writer};
  Voting voting(branches);
  answer(voting, answer(voting, voting.start()), {Code::ok, Code::rb_deadlock, Code::rm_failed});
  CHECK(voting.objection()->call.branch == 1);
  CHECK(Delivery(voting.decision(), branches).round() ==
        Calls{{0, Operation::rollback}, {2, Operation::rollback}});
}

TEST_CASE("a commit from a second connection is not believed until its fate is known") {
  Branches branches{{State::prepared}};
  Delivery delivery(Decision::commit, branches);
  CHECK(answer(delivery, delivery.round(), {Code::rm_failed}).empty());
  CHECK(delivery.round() == Calls{{0, Operation::recommit}});
  CHECK(answer(delivery, delivery.round()).empty());
  CHECK(delivery.round() == Calls{{0, Operation::inquire}});

  const auto [fate, state] = GENERATE(table<xa::Fate, State>({{xa::Fate::committed, State::finished},
                                                              {xa::Fate::unconfirmed, State::unconfirmed},
                                                              {xa::Fate::rolled_back, State::heuristic}}));
  delivery.on({{0, Operation::inquire}, Code::ok, fate});
  CHECK(branches[0].state == state);
}

TEST_CASE(
    "a vanished branch is asked about at once, and is no hazard if another process may have committed it") {
  const auto [may_be_delivered, fate, state] =
      GENERATE(table<bool, xa::Fate, State>({{false, xa::Fate::gone, State::heuristic},
                                             {true, xa::Fate::gone, State::finished},
                                             {true, xa::Fate::rolled_back, State::heuristic}}));
  Branches branches{{State::prepared}};
  Delivery delivery(Decision::commit, branches);
  const Reply vanished{
      .call = {0, Operation::commit}, .code = Code::unknown_xid, .may_be_delivered = may_be_delivered};
  CHECK(delivery.on(vanished) == Calls{{0, Operation::inquire}});
  delivery.on({{0, Operation::inquire}, Code::ok, fate});
  CHECK(branches[0].state == state);
}

TEST_CASE("a heuristic outcome is forgotten only once it is in the log") {
  Branches branches{{State::prepared}, {State::prepared}};
  Delivery delivery(Decision::commit, branches);
  const Calls records = answer(delivery, delivery.round(), {Code::ok, Code::heuristic_rollback});
  CHECK(records == Calls{{1, Operation::record}});
  CHECK(answer(delivery, records, {Code::rm_failed}).empty());
  CHECK(answer(delivery, delivery.round()) == Calls{{1, Operation::forget}});
  CHECK(combined_outcome(Decision::commit, branches) == Outcome::mixed);
}

struct Scanned {
  xa::Xid xid(const std::string& resource) const { return to_xid({input.manager, input.log, id, resource}); }

  TransactionId id{random_uuid(), 7};
  TransactionStatus status = TransactionStatus::aborted;
  RecoveryInput input{name_uuid("shop"),
                      random_uuid(),
                      {},
                      {{"a", std::vector<xa::Xid>()}, {"b", std::vector<xa::Xid>()}},
                      [this](const TransactionId&) { return status; },
                      [](const Uuid&) { return true; }};
};

TEST_CASE_METHOD(Scanned, "recovery rolls back an undecided branch only when its owner is gone") {
  input.scans["a"] = input.scans["b"] = {xid("a")};
  const RecoveryPlan plan = plan_recovery(input);
  REQUIRE(plan.tasks.size() == 1);
  CHECK(plan.tasks[0].decision == Decision::abort);
  CHECK(plan.tasks[0].participant.resource == "a");
  status = GENERATE(TransactionStatus::live, TransactionStatus::prepared, TransactionStatus::unknown);
  CHECK(plan_recovery(input).tasks.empty());
}

TEST_CASE_METHOD(Scanned, "recovery commits a branch without a record if an operator has forced that") {
  input.scans["a"] = {xid("a")};
  status = TransactionStatus::committed;
  const RecoveryPlan plan = plan_recovery(input);
  REQUIRE(plan.tasks.size() == 1);
  CHECK(plan.tasks[0].decision == Decision::commit);
}

TEST_CASE_METHOD(Scanned, "recovery does not take a failed scan for an empty one") {
  input.decisions[id] = {7, {{"a", ""}, {"b", ""}}};
  input.scans["b"].reset();
  const RecoveryPlan plan = plan_recovery(input);
  REQUIRE(plan.tasks.size() == 1);
  CHECK(plan.tasks[0].participant.resource == "a");
  CHECK(plan.tasks[0].state == State::needs_fate);
}

TEST_CASE_METHOD(Scanned, "recovery reports a branch of another log and leaves other managers' alone") {
  input.scans["a"] = {to_xid({input.manager, random_uuid(), id, "a"}),
                      to_xid({name_uuid("other"), input.log, id, "a"}), xa::Xid(1, "someone", "else")};
  const RecoveryPlan plan = plan_recovery(input);
  CHECK(plan.tasks.empty());
  CHECK(plan.unresolvable ==
        std::vector<RecoveryPlan::Unresolvable>{{id, "a", RecoveryPlan::Obstacle::unknown_log}});
}

}  // namespace
}  // namespace flextx::tm
