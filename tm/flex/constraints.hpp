// When-then-enable constraints, after Open DECdtm. An event may occur once the conditions of all its
// constraints are true. If one of them turns false, the event is barred for good.
#pragma once

#include <cstdint>
#include <optional>
#include <utility>
#include <vector>

namespace flextx::tm::flex {

// Numbered from 0 by whoever writes the constraints.
using Event = std::uint32_t;

// Unknown until enough of its events have occurred or been ruled out. It never changes after that.
struct Condition {
  enum class Kind { occurs, never, all, any };

  Kind kind = Kind::all;
  Event event = 0;
  std::vector<Condition> operands;

  template <class Visit>
  void for_each_event(const Visit& visit) const {
    if (kind == Kind::occurs || kind == Kind::never) visit(event);
    for (const Condition& operand : operands) operand.for_each_event(visit);
  }
};

Condition occurs(Event event);
Condition never(Event event);
// With no operands, all_of is true and any_of is false.
Condition all_of(std::vector<Condition> operands);
Condition any_of(std::vector<Condition> operands);
Condition negate(Condition condition);

struct Constraint {
  Condition when;
  Event enable;
  // If not, the event need not wait for the condition, and is only barred once that is false.
  bool waits = true;
};

// An event that stands for a condition: it occurs when that turns true, and is ruled out when that turns
// false. The n conditions "none of those before me has succeeded" take n abbreviations instead of n*n/2
// terms.
struct Abbreviation {
  Condition last;
  std::optional<Event> earlier;  // an abbreviation, to which `last` is joined
  Condition::Kind join = Condition::Kind::all;
};

// A set of constraints, wired so that an event costs only as much as the conditions that mention it.
class ConstraintGraph {
 public:
  ConstraintGraph() = default;
  // The abbreviations are numbered on from the events.
  ConstraintGraph(std::size_t events, const std::vector<Constraint>& constraints,
                  const std::vector<Abbreviation>& abbreviations = {});

 private:
  friend class Evaluator;

  using Index = std::uint32_t;

  struct Gate {
    bool needs_all;
    Index inputs;
    std::optional<Index> output;  // none for a whole condition; those of constraints come first
    Event event = 0;              // that a whole condition enables, or that abbreviates it
    bool waits = false;
    bool is_abbreviated = false;
  };

  struct Wire {
    Index gate;
    bool inverted;
  };

  void connect(const Condition& condition, Index output);

  std::vector<Gate> gates_;
  std::vector<std::vector<Wire>> wires_;  // by event
  std::vector<Index> awaited_;            // by event: how many constraints it waits for
};

// What is known of a graph's events. The graph must outlive it.
class Evaluator {
 public:
  explicit Evaluator(const ConstraintGraph& graph);

  // Does nothing if the event is settled already. It need not be enabled: a fact is a fact.
  void settle(Event event, bool occurred);

  bool has_occurred(Event event) const { return count(event, Tally::occurred) > 0; }
  bool is_ruled_out(Event event) const { return count(event, Tally::ruled_out) > 0; }
  bool is_settled(Event event) const { return has_occurred(event) || is_ruled_out(event); }
  bool is_enabled(Event event) const;
  // How many of the event's constraints have a false condition.
  std::uint32_t bars(Event event) const { return count(event, Tally::bars); }
  bool is_false(std::size_t constraint) const;

  // The next event that has been settled, enabled or barred, in that order of time. Never an abbreviation.
  std::optional<Event> take_news();

  // For trying things out. Going back discards the news.
  std::size_t checkpoint() const { return trail_.size(); }
  void go_back(std::size_t checkpoint);

 private:
  using Index = ConstraintGraph::Index;

  enum class Tally { occurred, ruled_out, satisfied, bars };

  static std::size_t cell(Event event, Tally tally) {
    return (4 * std::size_t{event}) + static_cast<std::size_t>(tally);
  }
  std::size_t cell(Index gate, bool value) const {
    return (4 * graph_->wires_.size()) + (2 * std::size_t{gate}) + (value ? 1 : 0);
  }
  std::uint32_t count(Event event, Tally tally) const { return cells_[cell(event, tally)]; }
  std::uint32_t increment(std::size_t cell);
  void record(Event event, bool occurred);
  void record_abbreviations();
  void feed(Index gate, bool value);
  void fire(Index gate, bool value);

  const ConstraintGraph* graph_;
  // The whole state is counters that only grow, so the list of those incremented can undo anything.
  std::vector<std::uint32_t> cells_;
  std::vector<std::uint32_t> trail_;
  std::vector<std::pair<Event, bool>> unrecorded_;  // abbreviations, whose chains are too long to recurse on
  std::vector<Event> news_;
  std::size_t news_taken_ = 0;
};

}  // namespace flextx::tm::flex
