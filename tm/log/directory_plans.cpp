#include "tm/log/directory_plans.hpp"

#include <charconv>

#include "base/descriptor_limit.hpp"
#include "tm/log/buffered_journal.hpp"

namespace flextx::tm {
namespace {

constexpr std::string_view journal_kind = "plans";
constexpr std::string_view claim_kind = "key";
constexpr std::string_view summaries_kind = "ended";
// A detached plan has a journal to itself, and thousands of those may wait.
constexpr std::size_t first_capacity = std::size_t{16} * 1024;
// A journal takes two descriptors, and half of all are left for the work that finishes its plans.
constexpr std::size_t descriptors_for_a_journal = 4;
constexpr int reads_of_a_live_file = 3;
constexpr base::Duration time_between_expiries = std::chrono::hours(1);

base::Path summaries_path(const Directory& directory, Hour hour) {
  return directory.path_of(std::to_string(hour.time_since_epoch().count()), summaries_kind);
}

// Every process appends to the hour's file, in turn. Plans wait for this, so it gives up on one that is
// paused.
void append_summaries(Directory& directory, base::Clock& clock, Hour hour,
                      const std::vector<StoredSummary>& summaries) {
  constexpr base::Duration longest_wait(100);
  const auto file = directory.files().open_or_create(summaries_path(directory, hour), directory.path());
  const base::Instant deadline = clock.now() + longest_wait;
  for (; !file->try_lock(base::Lock::exclusive); clock.sleep(base::Duration(1))) {
    if (clock.now() >= deadline) return;
  }
  const std::uint64_t end = file->size();
  std::string frames;
  for (const StoredSummary& summary : summaries) {
    if (summary.hour == hour) frames += format::frame(end + frames.size(), summary.bytes);
  }
  file->write(end, frames);
}

// To hold the file's lock is to own its plans.
class JournalFile final : public JournalMedium {
 public:
  JournalFile(Directory& directory, base::Clock& clock, base::Path path, const format::Header& ids,
              std::size_t capacity)
      : directory_(directory),
        clock_(clock),
        file_(directory, std::move(path), format::journal_header(ids), std::min(capacity, first_capacity)),
        later_capacity_(capacity) {}

  // Before other threads have it.
  void replace_in_turn() { takes_turns_ = true; }

  bool can_append(std::string_view records) override try {
    return file_.has_room_for(records) && file_.has_name();
  } catch (const std::runtime_error&) {
    return false;
  }
  WriteResult append(std::string_view records) override { return file_.append(records); }
  WriteResult replace(std::string_view records) override try {
    const auto turn = takes_turns_ ? directory_.take_turn() : nullptr;
    WriteResult result = file_.replace(records);
    file_.set_least_capacity(later_capacity_);
    return result;
  } catch (const std::runtime_error& error) {
    return {Durability::not_written, error.what()};
  }
  void remove() override { file_.remove(); }

  void keep(const std::vector<StoredSummary>& summaries) override try {
    std::set<Hour> hours;
    for (const StoredSummary& summary : summaries) hours.insert(summary.hour);
    for (const Hour hour : hours) append_summaries(directory_, clock_, hour, summaries);
  } catch (const std::runtime_error&) {
    // Ignored: plans must go on, and the journal's write tells of a bad disk.
  }

 private:
  Directory& directory_;
  base::Clock& clock_;
  FrameFile file_;
  const std::size_t later_capacity_;
  bool takes_turns_ = false;
};

format::JournalContent read_journal(base::File& file, const base::Path& path, const Uuid& log,
                                    const std::optional<TransactionId>& only = {}) {
  const auto read = [&](std::string_view bytes) { return format::read_journal_file(bytes, log, only); };
  // A read that runs beside two writes can miss the first and see the second, which looks like damage.
  for (int reads = 1; reads < reads_of_a_live_file; ++reads) {
    try {
      return read(file.read_all());
    } catch (const base::Malformed&) {  // Ignored: the last read reports it.
    }
  }
  return decode_file(file, path, read);
}

}  // namespace

DirectoryPlans::DirectoryPlans(Directory& directory, base::Clock& clock, const format::Header& ids,
                               std::size_t capacity)
    : directory_(directory), keys_(directory, "keys"), clock_(clock), ids_(ids), capacity_(capacity) {
  const auto make = [&](const char* kind) {
    const base::Path path = directory_.path_of(to_text(ids_.incarnation) + kind, journal_kind);
    return std::make_shared<BufferedJournal>(
        std::make_unique<JournalFile>(directory_, clock_, path, ids_, capacity_), clock_);
  };
  own_ = {make(".sql"), make(".code")};
}

std::unique_ptr<base::File> DirectoryPlans::open_if_orphaned(const std::string& stem) {
  auto file = directory_.files().open(directory_.path_of(stem, journal_kind));
  return file && file->try_lock(base::Lock::shared) && file->has_name() ? std::move(file) : nullptr;
}

std::vector<std::string> DirectoryPlans::orphans() {
  std::vector<std::string> stems = directory_.stems(journal_kind);
  std::unique_lock lock(mutex_);
  std::erase_if(adopted_, [](const auto& entry) { return entry.second.expired(); });
  std::erase_if(stems, [&](const std::string& stem) { return adopted_.contains(stem); });
  lock.unlock();
  std::erase_if(stems, [&](const std::string& stem) { return !open_if_orphaned(stem); });
  return stems;
}

bool DirectoryPlans::can_adopt() {
  const std::size_t most = base::descriptor_limit() / descriptors_for_a_journal;
  const std::lock_guard lock(mutex_);
  return adopted_.size() < most;
}

// What is read is written to a new file before the turn ends. Otherwise a record that had not reached the
// disk could vanish, be found absent by another recoverer, and then be put back.
std::optional<PlanStore::Adoption> DirectoryPlans::adopt(
    const std::string& orphan, const std::function<bool(const Uuid&, const StoredPlans&)>& wanted) {
  const auto turn = directory_.take_turn();
  const auto file = open_if_orphaned(orphan);
  if (!file) return std::nullopt;
  const base::Path path = directory_.path_of(orphan, journal_kind);
  auto [incarnation, plans] = read_journal(*file, path, ids_.log);
  if (!wanted(incarnation, plans)) return std::nullopt;

  auto medium = std::make_unique<JournalFile>(directory_, clock_, path, format::Header{ids_.log, incarnation},
                                              capacity_ / 16);
  JournalFile& replacement = *medium;
  const auto journal = std::make_shared<BufferedJournal>(std::move(medium), clock_, plans);
  try {
    journal->sync(BufferedJournal::start);
  } catch (const std::runtime_error&) {
    journal->abandon();
    throw;
  }
  // A listing can miss a name while a file is renamed over it, and this one may hold a dead incarnation's
  // branches.
  replacement.replace_in_turn();
  const std::lock_guard lock(mutex_);
  adopted_[orphan] = journal;
  return Adoption{journal, std::move(plans)};
}

StoredPlans DirectoryPlans::read_journals(const std::vector<std::string>& stems,
                                          const std::optional<TransactionId>& only) {
  StoredPlans all;
  for (const std::string& stem : stems) {
    const base::Path path = directory_.path_of(stem, journal_kind);
    if (const auto file = directory_.files().open(path))
      all.merge(read_journal(*file, path, ids_.log, only).plans);
  }
  return all;
}

StoredPlans DirectoryPlans::read_all() {
  const auto turn = directory_.take_turn();
  return read_journals(directory_.stems(journal_kind), std::nullopt);
}

StoredPlans DirectoryPlans::read_one_journal(const std::string& name) {
  return read_journals({name}, std::nullopt);
}

// A plan is in a journal of the incarnation that its id names, unless it was restored from a backup.
std::optional<Slots> DirectoryPlans::read(const TransactionId& plan) {
  const std::string home = to_text(plan.incarnation);
  const std::vector<std::string> homes{home + ".sql", home + ".code"};
  StoredPlans found = read_journals(homes, plan);
  if (found.empty()) {
    const auto turn = directory_.take_turn();
    std::vector<std::string> others = directory_.stems(journal_kind);
    std::erase_if(others, [&](const std::string& stem) { return std::ranges::count(homes, stem) > 0; });
    found = read_journals(others, plan);
  }
  return found.empty() ? std::nullopt : std::optional(std::move(found.begin()->second));
}

std::vector<std::string> DirectoryPlans::summaries(Hour hour) {
  const auto file = directory_.files().open(summaries_path(directory_, hour));
  return file ? format::whole_frames(file->read_all()) : std::vector<std::string>();
}

bool DirectoryPlans::expire_summaries(Hour first_kept) {
  for (const std::string& stem : directory_.stems(summaries_kind)) {
    Hour::rep hour = 0;
    std::from_chars(stem.data(), stem.data() + stem.size(), hour);
    if (hour < first_kept.time_since_epoch().count())
      directory_.files().remove(directory_.path_of(stem, summaries_kind));
  }
  return false;
}

base::Path DirectoryPlans::claim_path(std::string_view key) const {
  return keys_.path_of(to_text(name_uuid(key)), claim_kind);
}

std::optional<std::pair<std::string, IdempotencyRecord>> DirectoryPlans::read_claim(const base::Path& path) {
  const auto file = keys_.files().open(path);
  if (!file) return std::nullopt;
  return decode_file(*file, path, format::read_claim_file);
}

std::optional<IdempotencyRecord> DirectoryPlans::find_claim(const std::string& key) {
  const base::Path path = claim_path(key);
  auto found = read_claim(path);
  if (!found) return std::nullopt;
  if (found->first != key) throw std::runtime_error(path.string() + " belongs to another key");
  keys_.sync();
  return std::move(found->second);
}

IdempotencyRecord DirectoryPlans::claim(const std::string& key, const IdempotencyRecord& claim) {
  keys_.create();
  const base::Path path = claim_path(key);
  for (;;) {
    if (auto found = find_claim(key)) return std::move(*found);
    const Directory::Draft draft = keys_.draft(format::claim_file(ids_.log, key, claim));
    if (!keys_.files().rename_unless_taken(draft.path, path)) keys_.files().remove(draft.path);
  }
}

void DirectoryPlans::update_claim(const std::string& key, const IdempotencyRecord& claim) {
  keys_.create();
  keys_.publish(claim_path(key), format::claim_file(ids_.log, key, claim));
}

std::function<PlanStore::Claims()> DirectoryPlans::note_claims(xa::LogTables* /*snapshot*/) {
  keys_.create();
  return [this, stems = keys_.stems(claim_kind)] {
    Claims claims;
    for (const std::string& stem : stems) {
      if (auto found = read_claim(keys_.path_of(stem, claim_kind))) claims.insert(*std::move(found));
    }
    return claims;
  };
}

void DirectoryPlans::restore_claims(const Claims& claims) {
  for (const auto& [key, claim] : claims) update_claim(key, claim);
}

// It reads every key, so one process does it for all, and leaves a note of when the next should.
void DirectoryPlans::expire_claims(base::Moment now) {
  const base::Path note = keys_.path_of("next", "expiry");
  const auto is_due = [&](const base::Path& path) {
    const auto found = read_claim(path);
    return found ? found->second.expires && *found->second.expires <= now : path == note;
  };
  if (!is_due(note)) return;
  keys_.publish(note, format::claim_file(ids_.log, "", {.expires = now + time_between_expiries}));
  keys_.sweep();
  for (const std::string& stem : keys_.stems(claim_kind)) {
    const base::Path path = keys_.path_of(stem, claim_kind);
    if (!is_due(path)) continue;
    // Without turns, one could remove the claim that was made after another had removed this one.
    const auto turn = directory_.take_turn();
    if (is_due(path)) keys_.files().remove(path);
  }
}

}  // namespace flextx::tm
