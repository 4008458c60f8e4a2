#include "tm/log/directory_log.hpp"

#include <algorithm>

#include "tm/log/format.hpp"

namespace flextx::tm {
namespace {

constexpr std::size_t fingerprint_size = sizeof(std::uint32_t);
constexpr std::string_view incarnation_kind = "log";
constexpr std::string_view heuristic_kind = "heuristic";

// A live incarnation's file is padded with zeros. One that recovery has rewritten ends with its one frame.
bool is_compacted(base::File& file) {
  return format::size_with_first_frame(file.read(0, format::header_size + format::frame_overhead)) ==
         file.size();
}

std::size_t count_participants(const std::vector<CommitRecord>& decisions) {
  std::size_t count = 0;
  for (const CommitRecord& commit_record : decisions) count += commit_record.participants.size();
  return count;
}

// A writer passes the barrier's file just before it writes, so it may write after the barrier has gone up.
// And release 1.0 does not know that file. So the file only makes for quiet, and the watch proves it.
class DirectoryBarrier final : public Barrier {
 public:
  DirectoryBarrier(Directory& directory, base::Clock& clock, base::DirectoryWatch& watch)
      : directory_(directory),
        watch_(watch),
        file_(directory.files(), clock, directory.barrier_path(), directory.path()) {}

  bool renew() override {
    if (!file_.renew()) throw std::runtime_error("writers have broken the log's barrier");
    const auto names = watch_.take_changes();
    return names &&
           std::ranges::none_of(*names, std::bind_front(&Directory::may_hold_decisions, &directory_));
  }

 private:
  Directory& directory_;
  base::DirectoryWatch& watch_;
  base::BarrierFile file_;
};

}  // namespace

DirectoryLog::DirectoryLog(base::FileSystem& files, base::Clock& clock, const Options& options)
    : clock_(clock),
      options_(options),
      directory_(files, clock, options.directory, options.manager, options.incarnation),
      id_(establish_identity()),
      incarnation_(mark_with_place(options.incarnation)),
      plans_(directory_, clock, {id_, incarnation_}, 4 * options.file_capacity) {}

DirectoryLog::~DirectoryLog() {
  try {
    if (notice_.file) directory_.files().remove(notice_.path);
  } catch (const std::exception&) {  // Ignored: recovery sweeps it.
  }
}

base::Path DirectoryLog::incarnation_path(const Uuid& incarnation) const {
  return directory_.path_of(to_text(incarnation), incarnation_kind);
}

std::optional<Uuid> DirectoryLog::read_identity() const {
  const auto file = directory_.files().open(directory_.identity_path());
  if (!file) return std::nullopt;
  return decode_file(*file, directory_.identity_path(), format::read_identity_file);
}

Uuid DirectoryLog::establish_identity() {
  if (const auto id = read_identity()) return *id;
  // Of processes that start together one wins, and all read what it wrote. begin_incarnation() syncs the
  // directory, which makes the name durable.
  directory_.publish_first(directory_.identity_path(), format::identity_file(options_.id_if_new));
  return read_identity().value_or(options_.id_if_new);
}

// A copy of the directory, in an image or on another host, has the same identity and none of this one's
// files. It must not take their absence for proof, so each incarnation says in which directory it lives.
Uuid DirectoryLog::mark_with_place(Uuid incarnation) const {
  const auto identity = directory_.files().open(directory_.identity_path());
  if (!identity) throw directory_.removed();
  std::ranges::copy(base::Encoder().u32(identity->fingerprint()).bytes(), incarnation.begin());
  return incarnation;
}

bool DirectoryLog::used_this_copy(const Uuid& incarnation) const {
  return to_bytes(incarnation).starts_with(to_bytes(incarnation_).substr(0, fingerprint_size));
}

void DirectoryLog::begin_incarnation() {
  // A power loss could otherwise keep the incarnation's file and lose the identity that it names.
  directory_.sync();
  writer_ = std::make_unique<DecisionWriter>(directory_, clock_, incarnation_path(incarnation()), id_,
                                             incarnation(), options_.file_capacity, options_.origin);
}

WriteResult DirectoryLog::force(const Uuid& /*incarnation*/, const CommitRecord& commit_record) {
  WriteResult forced = writer_->force(commit_record);
  if (forced.durability != Durability::durable) give_notice_if_stopped();
  return forced;
}

bool DirectoryLog::flush() {
  if (!writer_ || writer_->flush()) return true;
  give_notice_if_stopped();
  return false;
}

std::optional<std::string> DirectoryLog::own_stoppage() {
  const std::optional<std::string> failure = writer_ ? writer_->failure() : std::nullopt;
  if (!failure) return std::nullopt;
  return options_.process +
         " can log no more commits, and what it has in doubt stays prepared, until it is restarted: " +
         *failure;
}

// To others the incarnation looks alive and well.
void DirectoryLog::give_notice_if_stopped() {
  const std::optional<std::string> stoppage = own_stoppage();
  if (!stoppage || is_giving_notice_.test_and_set()) return;
  try {
    notice_ = directory_.post_notice(*stoppage);
  } catch (const std::exception&) {
    is_giving_notice_.clear();  // the next flush tries again
  }
}

std::vector<std::string> DirectoryLog::stopped_incarnations() {
  std::vector<std::string> messages = directory_.notices();
  std::ranges::replace(messages, std::string(), "a process can log no more commits until it is restarted");
  if (auto own = own_stoppage(); own && std::ranges::count(messages, *own) == 0)
    messages.push_back(std::move(*own));
  return messages;
}

std::vector<Uuid> DirectoryLog::other_incarnations() {
  std::vector<Uuid> others;
  for (const std::string& stem : directory_.stems(incarnation_kind)) {
    if (const auto other = parse_uuid(stem); other && *other != incarnation()) others.push_back(*other);
  }
  return others;
}

std::vector<Uuid> DirectoryLog::dead_incarnations() {
  directory_.sweep();
  std::vector<Uuid> dead;
  for (const Uuid& other : other_incarnations()) {
    const auto file = directory_.files().open(incarnation_path(other));
    // A live incarnation unlocks a file that it has replaced, so only the file that has the name counts.
    if (file && file->try_lock(base::Lock::shared) && file->has_name()) dead.push_back(other);
  }
  return dead;
}

std::unique_ptr<base::File> DirectoryLog::open_incarnation(const Uuid& incarnation) {
  auto file = directory_.files().open(incarnation_path(incarnation));
  // A missing file means "all delivered" only in the log that this incarnation opened.
  if (!file && read_identity() != id_) throw directory_.removed();
  return file;
}

std::vector<CommitRecord> DirectoryLog::read(const Uuid& incarnation) {
  std::vector<CommitRecord> decisions;
  if (const auto file = open_incarnation(incarnation)) {
    const auto read_incarnation = [&](std::string_view bytes) {
      return format::read_incarnation_file(bytes, id_, incarnation);
    };
    for (auto& [sequence, commit_record] :
         decode_file(*file, incarnation_path(incarnation), read_incarnation))
      decisions.push_back(std::move(commit_record));
  }
  return decisions;
}

std::string DirectoryLog::origin_of(const Uuid& incarnation) {
  const auto file = open_incarnation(incarnation);
  return file ? decode_file(*file, incarnation_path(incarnation), format::read_origin) : "";
}

CommitRecords DirectoryLog::read_all() {
  CommitRecords all;
  for (const std::string& stem : directory_.stems(incarnation_kind)) {
    const std::optional<Uuid> owner = parse_uuid(stem);
    if (!owner) continue;
    for (const CommitRecord& record : read(*owner))
      all.emplace(TransactionId{*owner, record.sequence}, record);
  }
  return all;
}

std::unique_ptr<Barrier> DirectoryLog::raise_barrier() {
  if (!watch_) watch_ = directory_.files().watch(directory_.path());
  return std::make_unique<DirectoryBarrier>(directory_, clock_, *watch_);
}

bool DirectoryLog::has(const TransactionId& transaction) {
  return transaction.incarnation == incarnation_ ||
         std::ranges::count(read(transaction.incarnation), transaction.sequence, &CommitRecord::sequence) > 0;
}

// An incarnation can die between writing a decision and syncing it.
bool DirectoryLog::fence(const Uuid& incarnation) {
  if (const auto file = open_incarnation(incarnation)) {
    // Only a recoverer that had fenced the incarnation makes such a file. A crash can at worst bring back the
    // one before it, which was durable too. So a restart need not sync this file again.
    if (used_this_copy(incarnation) && is_compacted(*file)) return true;
    // After a failed sync the kernel calls unwritten pages clean, and may evict them at any time. So what is
    // there now is written again, which needs no space. Recoverers take turns, or one could put back a
    // decision that another has found absent.
    const auto turn = directory_.take_turn();
    file->write(0, file->read_all());
    file->sync();
  }
  directory_.sync();
  return true;
}

void DirectoryLog::retain(const Uuid& incarnation, const std::vector<CommitRecord>& decisions) {
  // A crash may bring back what is dropped here. Recovery then finds it finished, and drops it again.
  // Recoverers take turns, or one could put back the file of an incarnation that another has retired.
  const auto turn = directory_.take_turn();
  if (decisions.empty()) return directory_.files().remove(incarnation_path(incarnation));
  const auto file = open_incarnation(incarnation);
  if (!file) return;
  // One with fewer is that of a recoverer that has got further.
  const std::size_t held = count_participants(read(incarnation));
  const std::size_t wanted = count_participants(decisions);
  if (held < wanted || (held == wanted && is_compacted(*file))) return;
  base::Encoder records;
  records.raw(format::origin_records(origin_of(incarnation)));
  for (const CommitRecord& commit_record : decisions) format::add_decision(records, commit_record);
  directory_.publish(incarnation_path(incarnation),
                     format::incarnation_file(id_, incarnation, records.bytes()));
}

bool DirectoryLog::is_retired(const Uuid& incarnation) {
  return open_incarnation(incarnation) == nullptr && used_this_copy(incarnation);
}

// In the order of their stems.
template <class Take>
void DirectoryLog::read_files(std::string_view kind, std::string_view stem_prefix, Take take) {
  std::vector<std::string> stems = directory_.stems(kind);
  std::ranges::sort(stems);
  for (const std::string& stem : stems) {
    if (!stem.starts_with(stem_prefix)) continue;
    const base::Path path = directory_.path_of(stem, kind);
    if (const auto file = directory_.files().open(path))
      decode_file(*file, path, [&](std::string_view bytes) { take(stem, bytes); });
  }
}

void DirectoryLog::record(const Heuristic& heuristic) {
  directory_.publish(directory_.path_of(heuristic.name(), heuristic_kind),
                     format::heuristic_file(id_, heuristic));
}

std::vector<Heuristic> DirectoryLog::heuristics() {
  std::vector<Heuristic> found;
  const auto salvage = [&](const std::string& stem, std::string_view bytes) {
    found.push_back(format::salvage_heuristic(stem, bytes));
  };
  read_files(heuristic_kind, "", salvage);
  return found;
}

void DirectoryLog::forget(const Heuristic& heuristic) { erase_note(heuristic_kind, heuristic.name()); }

void DirectoryLog::put_note(std::string_view kind, const std::string& name, std::string_view bytes) {
  directory_.publish(directory_.path_of(name, kind), format::note_file(id_, bytes));
}

bool DirectoryLog::add_note(std::string_view kind, const std::string& name, std::string_view bytes) {
  const bool is_added =
      directory_.publish_first(directory_.path_of(name, kind), format::note_file(id_, bytes));
  directory_.sync();
  return is_added;
}

std::map<std::string, std::string> DirectoryLog::notes(std::string_view kind, std::string_view name_prefix) {
  std::map<std::string, std::string> found;
  read_files(kind, name_prefix, [&](const std::string& stem, std::string_view bytes) {
    found.emplace(stem, format::read_note_file(bytes));
  });
  return found;
}

void DirectoryLog::erase_note(std::string_view kind, const std::string& name) {
  directory_.files().remove(directory_.path_of(name, kind));
  directory_.sync();
}

}  // namespace flextx::tm
