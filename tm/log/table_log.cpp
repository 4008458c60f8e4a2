#include "tm/log/table_log.hpp"

#include <algorithm>

#include "base/scope.hpp"
#include "tm/log/format.hpp"

namespace flextx::tm {
namespace {

using Change = LogDatabase::Change;

constexpr int attempts_at_a_row = 3;

std::optional<CommitRecord> read_decision(const std::string& key, std::string_view body) {
  return decode_row(key, body, format::read_decision_row);
}

}  // namespace

WriteResult TableWriter::force(const Uuid& incarnation, xa::LogTables::Record record) {
  std::unique_lock lock(mutex_);
  if (waiting_.empty() || waiting_.back()->incarnation != incarnation)
    waiting_.push_back(std::make_shared<Batch>(incarnation));
  const std::shared_ptr<Batch> batch = waiting_.back();
  batch->decisions.push_back(std::move(record));
  while (!batch->result) {
    if (writing_ || waiting_.front() != batch) {
      clock_.wait(batch->changed, lock);
      continue;
    }
    waiting_.pop_front();
    writing_ = true;
    batch->result = base::unlocked(lock, [&] { return write(*batch); });
    writing_ = false;
    if (!waiting_.empty()) waiting_.front()->changed.notify_one();
    base::unlocked(lock, [&] { batch->changed.notify_all(); });
  }
  return *batch->result;
}

WriteResult TableWriter::write(const Batch& batch) try {
  liveness_lock_.require(batch.incarnation);
  LogDatabase::Change change(database_);
  change->add_at_commit(database_.incarnation_key(batch.incarnation), batch.decisions);
  return change.try_commit();
} catch (const std::exception& error) {
  return {Durability::not_written, database_.explain(error)};
}

void TableWriter::drop(std::string key) {
  const std::lock_guard lock(mutex_);
  dropped_.push_back(std::move(key));
}

bool TableWriter::flush() {
  const std::lock_guard turn(flushing_);
  std::unique_lock lock(mutex_);
  std::vector<std::string> keys = std::exchange(dropped_, {});
  lock.unlock();
  if (keys.empty()) return true;
  try {
    LogDatabase::Change change(database_);
    // The rows may have gone by a commit that a standby lacks, and a failover would bring them back. Only a
    // commit that has written vouches for the earlier ones.
    if (!change->erase(keys)) change->lock(database_.key("identity"));
    change.commit();
    return true;
  } catch (const std::runtime_error&) {
    lock.lock();
    std::ranges::move(keys, std::back_inserter(dropped_));
    return false;
  }
}

TableLog::TableLog(base::Clock& clock, const Options& options)
    : database_(options.resource, options.limits, options.manager, options.new_uuid(), clock),
      origin_(options.origin),
      id_(establish_identity(options.new_uuid())),
      liveness_lock_(
          database_, clock, options.new_uuid, [this] { require_identity(); },
          origin_.empty() ? "" : format::row(origin_)),
      failure_detector_(database_, clock, options.grace),
      heartbeat_(liveness_lock_, failure_detector_, clock),
      writer_(database_, liveness_lock_, clock),
      plans_(std::in_place, TablePlans::Surroundings{database_, liveness_lock_, failure_detector_, clock, id_,
                                                     options.journal_capacity}) {}

TableLog::~TableLog() {
  plans_.reset();
  try {
    if (writer_.flush() && liveness_lock_.resign() && TableLog::read(liveness_lock_.incarnation()).empty())
      TableLog::retain(liveness_lock_.incarnation(), {});
  } catch (const std::exception&) {  // Ignored: recovery retires an incarnation that was left behind.
  }
}

bool TableLog::exists(const Options& options) {
  LogDatabase database(options.resource, options.limits, options.manager, options.new_uuid());
  return database.has_tables() && database.find(database.key("identity"));
}

std::optional<Uuid> TableLog::find_abandoned(xa::LogTables& tables, const std::string& manager) {
  if (!tables.may_have_had_incarnations()) return std::nullopt;
  const auto incarnations = tables.incarnations(manager + "/");
  const bool has_dead_incarnation = !std::ranges::all_of(incarnations, &xa::LogTables::Incarnation::is_held);
  const auto has_any = [&](const char* kind) { return !tables.list(manager + kind, 1).empty(); };
  if (!has_dead_incarnation && (!incarnations.empty() || (!has_any("/journal/") && !has_any("/heuristic/"))))
    return std::nullopt;
  const auto identity = tables.list(manager + "/identity/", 1);
  if (identity.empty()) return std::nullopt;
  return decode_row(identity.front().key, identity.front().body, format::read_identity_file);
}

std::string TableLog::decision_key(const TransactionId& transaction) const {
  return database_.key("decision", to_text(transaction));
}

TableLog::Record TableLog::to_record(const Uuid& incarnation, const CommitRecord& commit_record) const {
  return {decision_key({incarnation, commit_record.sequence}), format::decision_row(commit_record)};
}

// ----- Identity

std::optional<Uuid> TableLog::read_identity() {
  const std::string key = database_.key("identity");
  const auto body = database_.find(key);
  return body ? std::optional(decode_row(key, *body, format::read_identity_file)) : std::nullopt;
}

// Of processes that start together one wins, and all read what it wrote. The commit that begins an
// incarnation makes it durable.
Uuid TableLog::establish_identity(const Uuid& id_if_new) {
  database_.require_tables();
  if (const auto id = read_identity()) return *id;
  try {
    Change change(database_);
    change->add({database_.key("identity"), format::identity_file(id_if_new)});
    change.commit();
    return id_if_new;
  } catch (const xa::Failure& failure) {
    if (const auto id = read_identity()) return *id;
    throw std::runtime_error(database_.explain(failure));
  }
}

// A missing incarnation means "all delivered" only in the log that this process opened.
void TableLog::require_identity() {
  if (read_identity() != id_) {
    throw std::runtime_error(database_.name() +
                             ": the log's rows were removed or replaced while in use; put them back, or "
                             "restart the program");
  }
}

// ----- This incarnation

void TableLog::begin_incarnation() { liveness_lock_.require(liveness_lock_.incarnation()); }

bool TableLog::keep_alive() {
  const bool has_news = heartbeat_.beat();
  writer_.flush();
  database_.close_spare();
  return has_news;
}

WriteResult TableLog::force(const Uuid& incarnation, const CommitRecord& commit_record) {
  return writer_.force(incarnation, to_record(incarnation, commit_record));
}

void TableLog::attach(const Uuid& incarnation, const CommitRecord& commit_record, xa::SqlDatabase& branch) {
  const Record record = to_record(incarnation, commit_record);
  branch.log_tables().add_at_commit(database_.incarnation_key(incarnation), {&record, 1});
}

// The decision may still be on its way, so an abort row is added under its key, and the database lets one of
// the two win. That row stays until the incarnation is over.
Durability TableLog::settle(const TransactionId& transaction) {
  const bool is_alive = liveness_lock_.assure(transaction.incarnation);
  const Record abort{decision_key(transaction), format::abort_row()};
  Change change(database_);
  const std::optional<std::string> found = change->lock(abort.key);
  // Whoever fenced the incarnation may have delivered the decision, and deleted it.
  if (!found && !is_alive) return Durability::unknown;
  if (!found) change->add_as(database_.incarnation_key(transaction.incarnation), {&abort, 1});
  change.commit();
  return found && read_decision(abort.key, *found) ? Durability::durable : Durability::not_written;
}

bool TableLog::may_be_fenced(const Uuid& incarnation) try {
  return liveness_lock_.is_fenced(incarnation);
} catch (const std::runtime_error&) {
  return true;
}

// ----- Other incarnations

std::vector<Uuid> TableLog::other_incarnations() {
  std::vector<Uuid> others;
  for (const xa::LogTables::Incarnation& row : database_.incarnations(database_.key("run"))) {
    if (const auto other = parse_uuid(LogDatabase::leaf(row.key)); other && *other != incarnation())
      others.push_back(*other);
  }
  return others;
}

bool TableLog::fence(const Uuid& incarnation) try {
  if (!failure_detector_.fence(incarnation)) return false;
  require_identity();
  return true;
} catch (const xa::Failure& failure) {
  throw std::runtime_error(database_.explain(failure));
}

std::vector<CommitRecord> TableLog::read(const Uuid& incarnation) {
  std::vector<CommitRecord> decisions;
  for (const auto& [key, body] : database_.list(database_.key("decision", to_text(incarnation)))) {
    if (auto commit_record = read_decision(key, body)) decisions.push_back(std::move(*commit_record));
  }
  return decisions;
}

std::string TableLog::origin_of(const Uuid& incarnation) {
  const std::string key = database_.key("origin", to_text(incarnation));
  const std::optional<std::string> body = database_.find(key);
  return body ? std::string(decode_row(key, *body, format::row_content)) : "";
}

// Release 1.0 retires an incarnation and leaves its origin, so the recovery of any other clears those away.
// An origin is added with its incarnation's row, and is read first here, so one that lacks that row is spent.
std::vector<std::string> TableLog::origins_to_retire_with(const Uuid& incarnation) {
  if (incarnation == liveness_lock_.incarnation()) return {database_.key("origin", to_text(incarnation))};
  const std::vector<Record> origins = database_.list(database_.key("origin"));
  std::set<std::string> staying;
  if (!origins.empty()) {
    for (const xa::LogTables::Incarnation& row : database_.incarnations(database_.key("run")))
      staying.emplace(LogDatabase::leaf(row.key));
  }
  staying.erase(to_text(incarnation));
  std::vector<std::string> spent;
  for (const Record& row : origins) {
    if (!staying.contains(std::string(LogDatabase::leaf(row.key)))) spent.push_back(row.key);
  }
  return spent;
}

CommitRecords TableLog::read_all() {
  CommitRecords all;
  for (const auto& [key, body] : database_.list(database_.key("decision"))) {
    const std::optional<TransactionId> id = parse_transaction_id(LogDatabase::leaf(key));
    if (auto commit_record = read_decision(key, body); commit_record && id)
      all.emplace(*id, *std::move(commit_record));
  }
  return all;
}

bool TableLog::has(const TransactionId& transaction) {
  return database_.find(decision_key(transaction)).has_value();
}

void TableLog::retain(const Uuid& incarnation, const std::vector<CommitRecord>& decisions) {
  std::map<std::string, const CommitRecord*> wanted;
  for (const CommitRecord& commit_record : decisions)
    wanted[decision_key({incarnation, commit_record.sequence})] = &commit_record;
  std::vector<std::string> spent;
  std::vector<Record> shrunk;
  for (const auto& [key, body] : database_.list(database_.key("decision", to_text(incarnation)))) {
    const auto kept = wanted.find(key);
    if (kept == wanted.end()) {
      spent.push_back(key);
    } else if (const auto held = read_decision(key, body);
               held && kept->second->participants.size() < held->participants.size()) {
      shrunk.push_back(to_record(incarnation, *kept->second));
    }
  }
  if (!decisions.empty() && spent.empty() && shrunk.empty()) return;
  if (decisions.empty()) std::ranges::move(origins_to_retire_with(incarnation), std::back_inserter(spent));
  Change change(database_);
  // The incarnation's row comes first, as in fencing. Then recoverers take turns, or they would lock each
  // other's rows.
  if (decisions.empty()) change->retire(database_.incarnation_key(incarnation));
  change->lock(database_.key("identity"));
  change->erase(spent);
  for (const Record& record : shrunk) change->update(record);
  change.commit();
}

bool TableLog::is_retired(const Uuid& incarnation) {
  if (!database_.incarnations(database_.incarnation_key(incarnation)).empty() ||
      database_.is_held(incarnation))
    return false;
  require_identity();
  if (!read(incarnation).empty()) {
    throw std::runtime_error(
        database_.name() + ": the log has decisions of a run whose row was removed; put it back: " +
        "INSERT INTO flextx_runs (id, seized) VALUES ('" + database_.incarnation_key(incarnation) + "', 1)");
  }
  return true;
}

void TableLog::sync() {
  Change change(database_);
  change->lock(database_.key("identity"));
  change.commit();
}

// ----- Heuristic outcomes and notes

// The first look takes no lock: for a missing row a server may lock the gap in which others are adding
// theirs. Of two that find the same row missing, one fails to add it and tries again.
bool TableLog::write(const Record& record, IfPresent if_present) {
  for (int attempt = 1;; ++attempt) {
    const bool was_present = database_.find(record.key).has_value();
    if (was_present && if_present == IfPresent::keep) return false;
    Change change(database_);
    try {
      was_present && change->lock(record.key) ? change->update(record) : change->add(record);
    } catch (const xa::Failure& failure) {
      if (failure.code() == xa::Code::rm_failed || attempt == attempts_at_a_row) throw;
      continue;
    }
    change.commit();
    return true;
  }
}

void TableLog::record(const Heuristic& heuristic) {
  write({database_.key("heuristic", heuristic.name()), format::heuristic_file(id_, heuristic)},
        IfPresent::replace);
}

std::vector<Heuristic> TableLog::heuristics() {
  std::vector<Heuristic> found;
  for (const Record& row : database_.list(database_.key("heuristic"))) {
    const auto salvage = [&](std::string_view body) {
      return format::salvage_heuristic(LogDatabase::leaf(row.key), body);
    };
    found.push_back(decode_row(row.key, row.body, salvage));
  }
  return found;
}

void TableLog::forget(const Heuristic& heuristic) { erase_note("heuristic", heuristic.name()); }

void TableLog::put_note(std::string_view kind, const std::string& name, std::string_view bytes) {
  write({database_.key(kind, name), format::note_file(id_, bytes)}, IfPresent::replace);
}

bool TableLog::add_note(std::string_view kind, const std::string& name, std::string_view bytes) {
  return write({database_.key(kind, name), format::note_file(id_, bytes)}, IfPresent::keep);
}

std::map<std::string, std::string> TableLog::notes(std::string_view kind, std::string_view name_prefix) {
  std::map<std::string, std::string> found;
  for (const auto& [key, body] : database_.list(database_.key(kind, name_prefix)))
    found.emplace(LogDatabase::leaf(key), decode_row(key, body, format::read_note_file));
  return found;
}

void TableLog::erase_note(std::string_view kind, const std::string& name) {
  const std::string key = database_.key(kind, name);
  Change change(database_);
  change->erase({&key, 1});
  change.commit();
}

}  // namespace flextx::tm
