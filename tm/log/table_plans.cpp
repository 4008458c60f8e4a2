#include "tm/log/table_plans.hpp"

#include <charconv>

#include "tm/log/buffered_journal.hpp"
#include "tm/log/format.hpp"

namespace flextx::tm {
namespace {

using Change = LogDatabase::Change;
using Record = xa::LogTables::Record;

constexpr std::size_t longest_frame = std::size_t{256} * 1024;
constexpr base::Duration time_between_key_sweeps = std::chrono::minutes(1);
constexpr std::size_t expiries_together = 250;

// So that keys sort as their numbers do.
std::string padded(std::uint64_t number) {
  const std::string digits = std::to_string(number);
  return std::string(20 - digits.size(), '0') + digits;
}

std::string summaries_prefix(const LogDatabase& database, Hour hour) {
  return database.key("ended", padded(static_cast<std::uint64_t>(hour.time_since_epoch().count())) + "/");
}

std::optional<Uuid> owner_in(const std::string& key, std::string_view body) {
  return parse_uuid(decode_row(key, body, format::row_content));
}

// The frames of each journal come together, and a record may span two.
StoredPlans read_frames(std::vector<Record> frames, const std::optional<TransactionId>& only = {}) {
  const auto read = [&](std::string_view records) { return format::read_journal_records(records, only); };
  StoredPlans all;
  std::string records;
  for (auto frame = frames.begin(); frame != frames.end(); ++frame) {
    records += decode_row(frame->key, std::exchange(frame->body, {}), format::row_content);
    const std::string_view journal = std::string_view(frame->key).substr(0, frame->key.rfind('/') + 1);
    if (frame + 1 == frames.end() || !frame[1].key.starts_with(journal))
      all.merge(decode_row(frame->key, std::exchange(records, {}), read));
  }
  return all;
}

// How far a journal's rows reach.
struct Extent {
  std::size_t next_frame = 0;
  std::size_t bytes = 0;
};

Extent extent_of(const std::vector<Record>& frames) {
  Extent extent;
  for (const auto& [key, body] : frames) {
    const std::string_view digits = LogDatabase::leaf(key);
    std::size_t number = 0;
    std::from_chars(digits.data(), digits.data() + digits.size(), number);
    extent = {std::max(extent.next_frame, number + 1), extent.bytes + body.size()};
  }
  return extent;
}

std::size_t bytes_in(const StoredPlans& plans) {
  std::size_t size = 0;
  for (const auto& [plan, slots] : plans) {
    for (const auto& [number, bytes] : slots) size += bytes.size();
  }
  return size;
}

IdempotencyRecord read_claim(const std::string& row, std::string_view body, const std::string& key) {
  auto [stored_key, claim] = decode_row(row, body, format::read_claim_file);
  if (stored_key != key) throw std::runtime_error("the row " + row + " of flextx_log belongs to another key");
  return std::move(claim);
}

}  // namespace

// A write is made in the name of the incarnation. One whose reply was lost must never land after a later one,
// so a write locks the owner's row before it sends its commit.
//
// An append to the incarnation's own journal saves that round trip, and its first write has no row to lock.
// If such a reply is lost, the write can land for as long as the incarnation lives. So every replacement puts
// an empty frame under its key, and the journal keeps those fillers and its owner until recovery has fenced
// the incarnation.
class TablePlans::Rows final : public JournalMedium {
 public:
  Rows(TablePlans& store, const std::string& name, const Uuid& incarnation)
      : store_(store),
        database_(store.with_.database),
        incarnation_(incarnation),
        owner_{database_.key("journal", name), format::row(to_text(incarnation))},
        frames_(database_.key("frame", name + "/")),
        entry_(register_as(name)) {}

  // If this fails, others get the journal when the incarnation ends.
  ~Rows() override {
    try {
      if (may_exist_ && !is_lost() && fillers_.empty())
        change_if_owned([&](Change& rows) { rows->update({owner_.key, format::row("")}); });
    } catch (const std::exception&) {  // Ignored: see above.
    }
    const std::lock_guard lock(store_.open_mutex_);
    store_.open_.erase(entry_);
  }

  void note_adoption(const Extent& extent, std::size_t bytes_of_plans) {
    may_exist_ = is_adopted_ = true;
    count_ = extent.next_frame;
    size_ = extent.bytes;
    capacity_ = std::max(store_.with_.journal_capacity, 3 * bytes_of_plans);
  }

  bool can_append(std::string_view records) override { return size_ + records.size() <= capacity_; }
  WriteResult append(std::string_view records) override { return write(records, false); }
  WriteResult replace(std::string_view records) override { return write(records, true); }

  void remove() override {
    if (!may_exist_) return;
    if (!fillers_.empty()) return void(replace(""));
    change_if_owned([&](Change& rows) {
      rows->erase_all(frames_);
      rows->erase({&owner_.key, 1});
    });
    may_exist_ = false;
  }

  // A summary commits with its plan's erasure, so no plan gets a second one.
  void keep(const std::vector<StoredSummary>& summaries) override {
    for (const auto& [plan, hour, bytes] : summaries)
      summaries_.push_back({summaries_prefix(database_, hour) + to_text(plan), bytes});
  }

  bool is_lost() const override { return store_.with_.liveness_lock.incarnation() != incarnation_; }

  void require_ownership() override {
    if (store_.with_.liveness_lock.is_fenced(incarnation_))
      throw std::runtime_error("another process is taking the plan over");
  }

  bool require_ownership_at_commit(xa::LogTables& branch) override {
    if (!branch.commit_as(database_.incarnation_key(incarnation_))) return false;
    store_.with_.liveness_lock.require(incarnation_);  // which takes the lock again, if it was only lost
    return true;
  }

  // With one writer at a time, the write could be waiting for the very step that asks.
  bool write_proves_ownership() const override { return !database_.traits().single_writer; }

 private:
  std::multiset<Opening>::iterator register_as(const std::string& name) {
    const std::lock_guard lock(store_.open_mutex_);
    return store_.open_.emplace(name, incarnation_);
  }

  template <class Work>
  void change_if_owned(Work work) {
    Change change(database_);
    if (change->lock(owner_.key) != owner_.body) return;
    work(change);
    change.commit();
  }

  WriteResult write(std::string_view records, bool replaces) try {
    std::vector<Record> summaries = std::exchange(summaries_, {});
    store_.with_.liveness_lock.require(incarnation_);
    Change change(database_);
    std::vector<Record> rows;
    const bool locks_owner = replaces || is_adopted_;
    // In search of a row that is not there, a server may lock the gap in which others are adding theirs.
    if (locks_owner && (!may_exist_ || !change->lock(owner_.key))) rows.push_back(owner_);
    if (replaces) {
      if (may_exist_) change->erase_all(frames_);
      for (const std::string& key : fillers_) rows.push_back({key, format::row("")});
      size_ = 0;
      capacity_ = std::max(store_.with_.journal_capacity, 2 * records.size());
    }
    size_ += records.size();
    const std::size_t first_frame = rows.size();
    do {
      rows.push_back({frames_ + padded(count_++), format::row(records.substr(0, longest_frame))});
      records.remove_prefix(std::min(records.size(), longest_frame));
    } while (!records.empty());
    std::ranges::move(summaries, std::back_inserter(rows));
    const bool has_locked_owner = std::exchange(may_exist_, true) && locks_owner;
    change->add_at_commit(database_.incarnation_key(incarnation_), rows);
    WriteResult result = change.try_commit();
    if (!has_locked_owner && result.durability == Durability::unknown)
      fillers_.push_back(rows[first_frame].key);
    return result;
  } catch (const std::exception& error) {
    return {Durability::not_written, database_.explain(error)};
  }

  TablePlans& store_;
  LogDatabase& database_;
  const Uuid incarnation_;
  const Record owner_;
  const std::string frames_;  // the prefix of their keys
  const std::multiset<Opening>::iterator entry_;
  bool may_exist_ = false;
  bool is_adopted_ = false;
  std::vector<Record> summaries_;     // for the next write
  std::vector<std::string> fillers_;  // their keys
  std::size_t count_ = 0;             // of frames, so that no key is used twice
  std::size_t size_ = 0;
  std::size_t capacity_ = 0;
};

// ----- Journals

std::shared_ptr<Journal> TablePlans::journal(JournalKind kind) {
  std::array<std::shared_ptr<Journal>, 2> lost;  // outlive the lock
  const std::lock_guard lock(mutex_);
  const Uuid incarnation = with_.liveness_lock.incarnation();
  if (std::exchange(own_incarnation_, incarnation) != incarnation) lost.swap(own_);
  std::shared_ptr<Journal>& own = own_.at(static_cast<std::size_t>(kind));
  const std::string name = to_text(incarnation) + (kind == JournalKind::sql ? ".sql" : ".code");
  if (!own)
    own = std::make_shared<BufferedJournal>(std::make_unique<Rows>(*this, name, incarnation), with_.clock);
  return own;
}

void TablePlans::attach(const TransactionId& plan, const Slots& slots, xa::LogTables& branch) {
  base::Encoder records;
  format::add_slots(records, plan, slots);
  branch.add({with_.database.key("journal", to_text(plan)), format::row("")});
  branch.add({with_.database.key("frame", to_text(plan) + "/" + padded(0)), format::row(records.bytes())});
}

bool TablePlans::is_open(const Opening& opening) {
  const std::lock_guard lock(open_mutex_);
  return open_.contains(opening);
}

// The owners are read first, so one that the failure detector then lacks has ended.
std::vector<std::string> TablePlans::orphans() {
  std::vector<std::string> names;
  const std::vector<Record> journals = with_.database.list(with_.database.key("journal"));
  if (journals.empty()) return names;
  const Uuid own_incarnation = with_.liveness_lock.incarnation();
  const std::set<Uuid> alive = with_.failure_detector.take(own_incarnation).alive;
  for (const auto& [key, body] : journals) {
    const std::string name(LogDatabase::leaf(key));
    const std::optional<Uuid> owner = owner_in(key, body);
    if (!owner || !alive.contains(*owner) || (*owner == own_incarnation && !is_open({name, own_incarnation})))
      names.push_back(name);
  }
  return names;
}

std::optional<PlanStore::Adoption> TablePlans::adopt(
    const std::string& orphan, const std::function<bool(const Uuid&, const StoredPlans&)>& wanted) {
  const Uuid incarnation = with_.liveness_lock.incarnation();
  with_.liveness_lock.require(incarnation);
  const std::string key = with_.database.key("journal", orphan);
  const std::optional<std::string> seen = with_.database.find(key);
  if (!seen) return std::nullopt;
  const std::optional<Uuid> owner = owner_in(key, *seen);
  if (owner &&
      (*owner == incarnation ? is_open({orphan, incarnation}) : !with_.failure_detector.fence(*owner)))
    return std::nullopt;

  Change change(with_.database);
  if (change->lock(key) != seen) return std::nullopt;
  std::vector<Record> frames =
      change->list(with_.database.key("frame", orphan + "/"), xa::LogTables::no_limit);
  const Extent extent = extent_of(frames);
  StoredPlans plans = read_frames(std::move(frames));
  if (!wanted(incarnation, plans)) return std::nullopt;
  change->update({key, format::row(to_text(incarnation))});
  change.commit();
  auto rows = std::make_unique<Rows>(*this, orphan, incarnation);
  rows->note_adoption(extent, bytes_in(plans));
  const auto journal = std::make_shared<BufferedJournal>(std::move(rows), with_.clock, plans);
  // No write of an owner that has been fenced, or has let go, can still land. And that commit has made its
  // frames durable. So there is no need to write what may be very many plans again.
  if (owner != incarnation) journal->resume();
  return Adoption{journal, std::move(plans)};
}

StoredPlans TablePlans::read_all() { return read_frames(with_.database.list(with_.database.key("frame"))); }

StoredPlans TablePlans::read_one_journal(const std::string& name) {
  return read_frames(with_.database.list(with_.database.key("frame", name + "/")));
}

// A plan is in a journal of the incarnation that its id names, unless it was restored from a backup.
std::optional<Slots> TablePlans::read(const TransactionId& plan) {
  for (const std::string& journals : {to_text(plan.incarnation), std::string()}) {
    StoredPlans found = read_frames(with_.database.list(with_.database.key("frame", journals)), plan);
    if (!found.empty()) return std::move(found.begin()->second);
  }
  return std::nullopt;
}

// ----- Summaries

std::vector<std::string> TablePlans::summaries(Hour hour) {
  std::vector<std::string> found;
  for (Record& row : with_.database.list(summaries_prefix(with_.database, hour)))
    found.push_back(std::move(row.body));
  return found;
}

bool TablePlans::expire_summaries(Hour first_kept) {
  constexpr std::size_t most_together = 2000;
  const std::string first_not_due = summaries_prefix(with_.database, first_kept);
  Change change(with_.database);
  const auto due_among_first = [&](std::size_t count) {
    std::vector<std::string> keys;
    for (Record& row : change->list(with_.database.key("ended"), count)) {
      if (row.key < first_not_due) keys.push_back(std::move(row.key));
    }
    return keys;
  };
  if (due_among_first(1).empty()) return false;
  // Processes take turns, or they would lock each other's rows.
  change->lock(with_.database.key("identity"));
  const std::vector<std::string> keys = due_among_first(most_together);
  change->erase(keys);
  change.commit();
  return keys.size() == most_together;
}

// ----- Keys

std::string TablePlans::claim_key(const std::string& key) const {
  return with_.database.key("key", to_text(name_uuid(key)));
}

std::string TablePlans::expiry_key(const std::string& key, base::Moment expires) const {
  const auto when = static_cast<std::uint64_t>(expires.time_since_epoch().count());
  return with_.database.key("expiry", padded(when) + "/" + to_text(name_uuid(key)));
}

std::optional<IdempotencyRecord> TablePlans::find_claim(const std::string& key) {
  const std::string row = claim_key(key);
  if (!with_.database.find(row)) return std::nullopt;
  Change change(with_.database);
  const std::optional<std::string> body = change->lock(row);
  change.commit();
  return body ? std::optional(read_claim(row, *body, key)) : std::nullopt;
}

// In the name of the plan's incarnation, for whoever takes the plan over drops it if it has no key.
IdempotencyRecord TablePlans::claim(const std::string& key, const IdempotencyRecord& claim) try {
  with_.liveness_lock.require(claim.plan.incarnation);
  const Record row{claim_key(key), format::claim_file(with_.log, key, claim)};
  Change change(with_.database);
  change->add_as(with_.database.incarnation_key(claim.plan.incarnation), {&row, 1});
  change.commit();
  return claim;
} catch (const std::runtime_error&) {
  if (auto found = find_claim(key)) return std::move(*found);
  throw;
}

// A process that has lost the plan may still tell what it last knew, so a final report is never replaced.
void TablePlans::update_claim(const std::string& key, const IdempotencyRecord& claim) {
  const std::string row = claim_key(key);
  Change change(with_.database);
  if (const std::optional<std::string> body = change->lock(row)) {
    const IdempotencyRecord earlier = read_claim(row, *body, key);
    if (earlier.plan == claim.plan && !earlier.expires) {
      change->update({row, format::claim_file(with_.log, key, claim)});
      if (claim.expires) change->add({expiry_key(key, *claim.expires), format::row("")});
    }
  }
  change.commit();
}

std::function<PlanStore::Claims()> TablePlans::note_claims(xa::LogTables* snapshot) {
  return [this, snapshot] {
    const std::string prefix = with_.database.key("key");
    Claims claims;
    for (const auto& [row, body] :
         snapshot != nullptr ? snapshot->list(prefix, xa::LogTables::no_limit) : with_.database.list(prefix))
      claims.insert(decode_row(row, body, format::read_claim_file));
    return claims;
  };
}

void TablePlans::restore_claims(const Claims& claims) {
  Change change(with_.database);
  for (const auto& [key, claim] : claims) {
    change->add({claim_key(key), format::claim_file(with_.log, key, claim)});
    if (claim.expires) change->add({expiry_key(key, *claim.expires), format::row("")});
  }
  change.commit();
}

void TablePlans::expire_claims(base::Moment now) {
  std::unique_lock lock(mutex_);
  if (now < next_expiry_) return;
  next_expiry_ = now + time_between_key_sweeps;
  lock.unlock();
  const std::string first_not_due =
      with_.database.key("expiry", padded(static_cast<std::uint64_t>(now.time_since_epoch().count())));
  for (bool more = true; more;) {
    Change change(with_.database);
    // Without turns, one could remove the claim that was made after another had removed this one.
    change->lock(with_.database.key("identity"));
    std::vector<std::string> keys;
    for (const auto& [key, body] : change->list(with_.database.key("expiry"), expiries_together)) {
      if (key < first_not_due)
        keys.insert(keys.end(), {key, with_.database.key("key", LogDatabase::leaf(key))});
    }
    change->erase(keys);
    change.commit();
    more = keys.size() == 2 * expiries_together;
  }
}

}  // namespace flextx::tm
