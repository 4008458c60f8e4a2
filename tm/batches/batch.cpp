#include "tm/batches/batch.hpp"

#include <algorithm>
#include <forward_list>

#include "sql/lists.hpp"

namespace flextx::tm {
namespace {

constexpr const char* cardinality_violation = "21000";

// One database's share of the work.
struct Share {
  struct Origin {
    std::size_t batch;
    std::size_t statement;
  };

  Resource* resource;
  std::vector<Origin> origins;  // of its statements
  xa::Flight flight;
};

// An order that agrees with that of each batch, unless the batches disagree.
std::vector<Resource*> resources_in_order(std::span<const Batch* const> batches) {
  std::vector<Resource*> order;
  for (const Batch* const batch : batches) {
    for (std::span rest = batch->resources; !rest.empty(); rest = rest.subspan(1)) {
      if (std::ranges::count(order, rest.front()) == 0)
        order.insert(std::ranges::find_first_of(order, rest), rest.front());
    }
  }
  return order;
}

std::vector<Share> share_out(std::span<const Batch* const> batches) {
  std::vector<Share> shares;
  for (Resource* const resource : resources_in_order(batches)) {
    Share& share = shares.emplace_back(Share{resource});
    for (std::size_t b = 0; b < batches.size(); ++b) {
      for (std::size_t s = 0; s < batches[b]->statements.size(); ++s) {
        if (batches[b]->statements[s].resource == resource->name()) share.origins.push_back({b, s});
      }
    }
  }
  return shares;
}

class BatchRunner {
 public:
  BatchRunner(Coordinator& coordinator, std::span<const Batch* const> batches, Transaction::Options options,
              base::Duration timeout)
      : batches_(batches),
        shares_(share_out(batches)),
        transaction_(coordinator, timeout, std::move(options)) {}

  BatchRun run(Visits visits) && {
    try {
      start_branches_together();
      visits == Visits::together ? visit_together(shares_.at(0), shares_.at(1)) : visit_in_turn();
    } catch (const xa::Failure& failure) {
      object(failure, failure.what());
    }
    run_.id = transaction_.id();
    run_.ending = transaction_.commit();
    run_.is_retryable = transaction_.has_met_conflict();
    run_.has_timed_out = transaction_.has_timed_out() && run_.ending.outcome == Outcome::rolled_back;
    if (run_.ending.outcome == Outcome::committed) collect_results();
    return std::move(run_);
  }

 private:
  // After a wrong row count a group goes on, so that one run finds all the members that fail.
  bool is_worth_going_on() const {
    if (transaction_.rollback_reason().empty()) return true;
    return batches_.size() > 1 && !transaction_.is_cancelled() && !run_.faults.empty() &&
           !run_.faults.back().ends_flight;
  }

  // Those whose start takes no lock and no turn in a pool, as the order of these has to be that of the work.
  void start_branches_together() {
    std::vector<std::shared_ptr<RmConnection>> connections;
    for (const Share& share : shares_) {
      if (!share.resource->traits().single_writer && share.resource->settings().pool.most == 0)
        connections.push_back(transaction_.borrow(*share.resource));
    }
    transaction_.enlist(connections);
  }

  RmConnection& connection_to(const Share& share) {
    if (transaction_.connection_to(share.resource->name()) == nullptr)
      transaction_.enlist(std::array{transaction_.borrow(*share.resource)});
    return *transaction_.connection_to(share.resource->name());
  }

  void visit_in_turn() {
    for (Share& share : shares_) {
      if (is_worth_going_on()) visit(share);
    }
  }

  void visit_together(Share& first, Share& second) {
    RmConnection& to_first = connection_to(first);
    xa::SqlDatabase& to_second = connection_to(second).database();
    if (!load_flight(first, to_first.database().dialect()) || !load_flight(second, to_second.dialect()))
      return;
    std::function<void()> finish;
    try {
      finish = to_second.start(second.flight);
    } catch (const xa::Failure&) {
      return take_in(second, [] { throw; });
    }
    take_in(first, [&] { transaction_.run(to_first, first.flight); });
    take_in(second, finish ? finish : [] {});
  }

  void visit(Share& share) {
    RmConnection& connection = connection_to(share);
    if (!load_flight(share, connection.database().dialect())) return;
    const auto conclude = [this, &share](const std::function<void()>& await) { take_in(share, await); };
    // That saves a round trip, but costs a prepare if the work fails.
    if (&share == &shares_.back() && batches_.size() == 1 && !batches_.front()->has_failed_before)
      return transaction_.run_last(connection, share.flight, conclude);
    conclude([&] { transaction_.run(connection, share.flight); });
  }

  // False if a statement is refused.
  bool load_flight(Share& share, sql::Dialect dialect) {
    std::vector<xa::Flight::Statement>& loaded = share.flight.statements;
    loaded.reserve(share.origins.size());
    try {
      for (const auto& [batch, index] : share.origins) {
        const Batch::Statement& given = batches_[batch]->statements[index];
        const bool ends_batch =
            loaded.size() + 1 == share.origins.size() || share.origins[loaded.size() + 1].batch != batch;
        if (auto expansion = sql::expand(given.sql, dialect, given.parameters)) {
          const sql::Expansion& kept = expansions_.emplace_front(*std::move(expansion));
          loaded.push_back({kept.sql, kept.parameters, ends_batch});
        } else {
          loaded.push_back({given.sql, given.parameters, ends_batch});
        }
      }
      return true;
    } catch (const Error& error) {
      blame(share, loaded.size(), {xa::Code::invalid, error.what()});
      return false;
    }
  }

  void take_in(const Share& share, const std::function<void()>& await) {
    std::optional<xa::Failure> failure;
    try {
      await();
    } catch (const xa::Failure& thrown) {
      failure = thrown;
    }
    const std::vector<Result>& results = share.flight.results;
    for (std::size_t i = 0; i < results.size(); ++i) check_row_count(share, i);
    if (!failure) return;
    if (results.size() < share.origins.size()) return blame(share, results.size(), *failure);
    object(*failure, with_name(share.resource->name(), failure->what()));
  }

  void check_row_count(const Share& share, std::size_t index) {
    const auto [batch, statement] = share.origins[index];
    const std::optional<std::int64_t> expected = batches_[batch]->statements[statement].expected_rows;
    const std::int64_t count = share.flight.results[index].row_count;
    if (!expected || count == *expected) return;
    blame(share, index,
          {xa::Code::rb_integrity,
           "its row count is " + std::to_string(count) + " instead of " + std::to_string(*expected),
           {cardinality_violation}});
  }

  void blame(const Share& share, std::size_t index, const xa::Failure& failure) {
    const auto [batch, statement] = share.origins[index];
    // A timeout or a deadlock is no fault of the data, whatever the statement has made of it.
    run_.faults.push_back({batch, statement,
                           transaction_.is_cancelled() ? xa::Code::rb_timeout : failure.code(),
                           index == share.flight.results.size()});
    object(failure, share.resource->name() + ": the batch's statement at index " + std::to_string(statement) +
                        " failed: " + failure.what());
  }

  void object(const xa::Failure& failure, std::string reason) {
    if (!transaction_.rollback_reason().empty()) return;
    transaction_.note_failure(failure.code());
    transaction_.nesting().set_rollback_only(0, std::move(reason), failure.cause());
  }

  void collect_results() {
    run_.results.reserve(batches_.size());
    for (const Batch* const batch : batches_) run_.results.emplace_back(batch->statements.size());
    for (Share& share : shares_) {
      for (std::size_t i = 0; const auto& [batch, statement] : share.origins)
        run_.results[batch][statement] = std::move(share.flight.results.at(i++));
    }
  }

  const std::span<const Batch* const> batches_;
  std::vector<Share> shares_;
  std::forward_list<sql::Expansion> expansions_;
  BatchRun run_;
  Transaction transaction_;  // last, as its rollback may await work that uses the rest
};

}  // namespace

bool can_visit_together(std::span<const Batch* const> batches) {
  const std::vector<Resource*> order = resources_in_order(batches);
  return order.size() == 2 && order[0]->traits().times_statements && order[1]->traits().starts_flights &&
         !order[1]->is_logical();
}

BatchRun run_batches(Coordinator& coordinator, std::span<const Batch* const> batches,
                     Transaction::Options options, base::Duration timeout, Visits visits) {
  return BatchRunner(coordinator, batches, std::move(options), timeout).run(visits);
}

}  // namespace flextx::tm
