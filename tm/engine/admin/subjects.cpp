#include "tm/engine/admin/subjects.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "tm/engine/admin/admin.hpp"
#include "tm/plans/summaries.hpp"
#include "tm/protocol/printed_xid.hpp"

namespace flextx::tm::admin {
namespace {

constexpr std::size_t shortest_prefix = 4;
// What was meant may have ended by now, and a command that acts must not hit on another instead.
constexpr std::size_t shortest_prefix_to_act = 7;
constexpr std::size_t size_of_long_id = 53;  // a shorter one may be only the beginning of one

class Search {
 public:
  enum class Purpose { look, act };

  Search(Coordinator& coordinator, const std::string& name, Purpose purpose)
      : coordinator_(coordinator),
        name_(name),
        acts_(purpose == Purpose::act),
        xid_(find_encoded_gtrid(name)) {
    if (xid_ && xid_->manager != coordinator.manager)
      throw BadInput("that XID is not one of the manager '" + coordinator.name +
                     "'; use the configuration of the program that made it");
    whole_id_ = xid_ ? xid_->transaction : parse_transaction_id(name);
  }

  void among_unfinished(const Overview& overview) {
    for (const Item& item : overview.items) {
      if (!item.id || !(fits(*item.id, item.key) || has_that_xid(item, overview))) continue;
      Caption& known = found_.try_emplace(*item.id, Subject{*item.id}).first->second.caption;
      // A transaction and each of its heuristic outcomes is an item, and one may know more than another.
      if (known.label.empty()) known.label = item.label;
      if (known.key.empty()) known.key = item.key;
      if (known.origin.empty()) known.origin = item.origin;
    }
  }

  void among_finished(base::Moment now) {
    PlanStore& store = coordinator_.log.plans();
    for_each_summary(store, now, [this](const TransactionId& id, codec::PlanSummary summary) {
      if (fits(id, summary.key)) add_finished(id, std::move(summary));
    });
    // A key may be kept for longer than its plan's summary.
    if (const auto claim = found_.empty() && !whole_id_ ? store.find_claim(name_) : std::nullopt;
        claim && claim->expires)
      add_finished(claim->plan, {.key = name_, .report = codec::decode_report(claim->report)});
    if (has_found()) return;
    const std::string id_prefix = whole_id_ ? to_text(*whole_id_) + "." : "";
    for (const OperatorAction& action : read_actions(coordinator_.log, Register::history, id_prefix)) {
      if (fits(action.subject, "")) found_.try_emplace(action.subject, Subject{action.subject});
    }
  }

  bool has_found() const { return !found_.empty(); }

  Subject result(const Overview& overview, const std::string& scope) && {
    if (found_.size() > 1) throw BadInput(describe_candidates());
    if (has_found()) return std::move(found_.begin()->second);
    if (whole_id_) return {*whole_id_};
    if (const Item* const obstacle = obstacle_in(overview))
      throw std::runtime_error(quoted_name() +
                               " was not found, but not all could be seen: " + obstacle->reason);
    if (name_.starts_with("FTX1"))
      throw BadInput("nothing unfinished has that XID; if a terminal has garbled it, give it in hexadecimal");
    throw BadInput(scope + " has the id or key " + quoted_name() + "; copy an id from flextx list" +
                   (acts_
                        ? ", or at least the first seven characters of the short id"
                        : (name_.size() < shortest_prefix ? ", or at least its first four characters" : "")));
  }

 private:
  static const Item* obstacle_in(const Overview& overview) {
    const auto found = std::ranges::find_if(overview.items, [](const Item& item) { return !item.id; });
    return found == overview.items.end() ? nullptr : &*found;
  }

  bool fits(const TransactionId& id, const std::string& key) const {
    if (id == whole_id_ || (!key.empty() && key == name_)) return true;
    // All the long ids of a process begin alike.
    if (acts_) return name_.size() >= shortest_prefix_to_act && to_short_text(id).starts_with(name_);
    return name_.size() >= shortest_prefix &&
           (to_text(id).starts_with(name_) || to_short_text(id).starts_with(name_));
  }

  bool has_that_xid(const Item& item, const Overview& overview) const {
    const auto is_listed_so = [this](const Item::Branch& branch) {
      return branch.listed && is_raw_form_of(*branch.listed, name_);
    };
    const auto is_its_step = [&](const auto& step_and_plan) {
      const auto& [step, plan] = step_and_plan;
      return plan == item.id && (step == whole_id_ || is_raw_form_of(coordinator_.xid(step, "any"), name_));
    };
    return is_raw_form_of(coordinator_.xid(*item.id, "any"), name_) ||
           std::ranges::any_of(item.branches, is_listed_so) ||
           (item.plan && std::ranges::any_of(overview.prepared_steps, is_its_step));
  }

  void add_finished(const TransactionId& id, codec::PlanSummary summary) {
    Caption caption{summary.report.name, summary.key, summary.origin};
    found_.insert_or_assign(id, Subject{id, std::move(caption), std::move(summary)});
  }

  std::string quoted_name() const {
    constexpr std::size_t longest = 100;
    return "'" + base::printable(base::shorten(name_, longest)) + "'";
  }

  std::string describe_candidates() const {
    constexpr std::size_t most_shown = 10;
    std::string text =
        quoted_name() + " could mean any of these " + std::to_string(found_.size()) + "; give the id of one:";
    for (std::size_t shown = 0; const auto& [id, subject] : found_) {
      if (shown++ == most_shown) return text + "\n  and more";
      text.append("\n  ").append(to_short_text(id)).append("  ").append(to_text(id, subject.caption));
    }
    return text;
  }

  Coordinator& coordinator_;
  const std::string& name_;
  const bool acts_;
  const std::optional<BranchId> xid_;
  std::optional<TransactionId> whole_id_;
  std::map<TransactionId, Subject> found_;
};

}  // namespace

Subject find_unfinished(Coordinator& coordinator, const std::string& name) {
  if (const auto id = parse_transaction_id(name); id && name.size() >= size_of_long_id) return {*id};
  Search search(coordinator, name, Search::Purpose::act);
  const Overview overview = look(coordinator, base::Duration::zero());
  search.among_unfinished(overview);
  return std::move(search).result(overview, "nothing unfinished");
}

Subject find_any(Coordinator& coordinator, const Overview& overview, const std::string& name) {
  Search search(coordinator, name, Search::Purpose::look);
  search.among_unfinished(overview);
  if (!search.has_found()) search.among_finished(overview.now);
  return std::move(search).result(overview, "nothing unfinished, and no plan of the last 24 hours,");
}

}  // namespace flextx::tm::admin
