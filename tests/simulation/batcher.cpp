#include "tests/simulation/batcher.hpp"

namespace flextx::test {
namespace {

constexpr const char* whole_and_once = "a batch takes effect whole, at most once, and as its caller is told";
constexpr const char* harmless = "a batch fails only for a fault of its own";

}  // namespace

Batcher::Batcher(World& world, Invariants& invariants, tm::Settings& settings)
    : env_(world.env), invariants_(invariants), settings_(settings) {
  settings.batches = {1 + env_.below(3), env_.one_in(4) ? 3U : 100U, base::Duration(env_.below(10)),
                      base::Duration(4 << env_.below(6))};
  world.drivers.batch_work = std::bind_front(&Batcher::run, this);
}

void Batcher::submit_some(Node& node, const std::vector<std::string>& keys) {
  for (std::uint64_t count = 1 + env_.below(6); count > 0 && env_.step(); --count)
    submit_one(node,
               keys.empty() || env_.one_in(2) ? std::nullopt : std::optional(keys[env_.below(keys.size())]));
}

void Batcher::submit_one(Node& node, std::optional<std::string> key) {
  const std::size_t number = batches_.size();
  Submitted& submitted =
      batches_.emplace_back(Submitted{{}, statements_.size(), key, invariants_.new_attempt()});
  tm::Batch batch{.timeout = base::Duration(env_.one_in(6) ? 1 + env_.below(20) : 0)};
  for (const tm::ResourceSettings& resource : settings_.resources) {
    const bool gets_key = resource.holds_keys != tm::ResourceSettings::HoldsKeys::no;
    if (!resource.driver.family || (!gets_key && env_.one_in(6))) continue;
    batch.resources.push_back(node.coordinator().find(resource.name));
    submitted.statements.push_back({resource.name, "batch", {{"statement", statements_.size()}}, 1});
    statements_.push_back({number, env_.one_in(6) ? static_cast<Nature>(1 + env_.below(3)) : Nature::sound});
  }
  if (batch.resources.empty()) return;
  if (env_.one_in(4)) std::ranges::reverse(batch.resources);
  batch.statements = submitted.statements;
  env_.trace("submits batch", number);
  node.features().batches.submit(
      {std::move(batch), std::move(key), std::bind_front(&Batcher::hear, this, number)}, !env_.one_in(5));
}

Drivers::BatchEffect Batcher::run(ServerBranch& branch, std::size_t number) {
  Statement& statement = statements_[number];
  const std::optional<tm::BranchId> id = tm::parse_xid(branch.xid);
  if (!id) return {.replayed = statement.branches.back()};

  const std::size_t work = invariants_.work_of_batches(id->transaction);
  const Submitted& batch = batches_[statement.batch];
  env_.trace("runs batch", statement.batch, "in T" + std::to_string(work));
  if (!statement.branches.empty()) env_.count(Event::batch_run_again, statement.batch);
  const bool follows_another = branch.work.has_value();
  if (!follows_another) invariants_.wrote(work, branch);
  if (batch.key) invariants_.keyed(work, *batch.key, batch.attempt);
  statement.branches.push_back(&branch);
  members_[work].insert(statement.batch);

  if (statement.nature == Nature::sound ||
      (statement.nature == Nature::fails_after_another && !follows_another))
    return {1};
  invariants_.doomed(work);
  return {statement.nature == Nature::has_wrong_count ? std::optional(0) : std::nullopt};
}

void Batcher::hear(std::size_t number, const tm::BatchEnding& ending) {
  if (env_.process().dead) return;
  Submitted& batch = batches_[number];
  const tm::Outcome outcome = ending.ending.outcome;
  env_.trace("batch", number, "has", tm::to_string(outcome), ending.ending.reason);
  if (std::exchange(batch.answer, outcome))
    invariants_.violate(whole_and_once, "batch ", number, " ended twice");
  if (ending.used_key) invariants_.told_of_key(batch.key.value(), true, 0);
  if (ending.ending.reason.starts_with("the queue")) env_.count(Event::queue_full);
  if (ending.fault && ending.fault->code == xa::Code::rb_integrity) {
    env_.count(Event::batch_failed, number);
    const Nature nature = statements_of(batch)[ending.fault->statement].nature;
    if (nature == Nature::sound || nature == Nature::fails_after_another)
      invariants_.violate(harmless, "batch ", number, ": ", ending.ending.reason);
  }
  for (std::size_t i = 0; outcome == tm::Outcome::committed && i < batch.statements.size(); ++i) {
    if (ending.results.at(i).rows.at(0).at(0) != Value(batch.first_statement + i))
      invariants_.violate(whole_and_once, "batch ", number, " got another's result");
  }
  if (!ending.id) return;
  const std::size_t work = invariants_.work_of_batches(*ending.id);
  if (invariants_.is_answered(work)) return;
  if (outcome == tm::Outcome::committed && members_[work].size() > 1) env_.count(Event::group_committed);
  invariants_.answered(work, outcome);
}

void Batcher::check_outcomes() {
  for (std::size_t number = 0; number < batches_.size(); ++number) {
    const Submitted& batch = batches_[number];
    std::set<std::size_t> works;  // in which it has committed
    std::size_t commits = 0;
    bool is_out_of_hand = false;
    for (const Statement& statement : statements_of(batch)) {
      for (const ServerBranch* const branch : statement.branches) {
        is_out_of_hand |= invariants_.is_out_of_hand(branch->work.value());
        if (branch->state != ServerBranch::State::committed) continue;
        works.insert(branch->work.value());
        ++commits;
      }
    }
    const bool is_applied = works.size() == 1 && commits == batch.statements.size();
    const bool is_right = batch.answer == tm::Outcome::committed
                              ? is_applied
                              : commits == 0 || (is_applied && batch.answer != tm::Outcome::rolled_back);
    if (!is_right && !is_out_of_hand)
      invariants_.violate(whole_and_once, "batch ", number, " has ", commits, " commits");
  }
}

}  // namespace flextx::test
