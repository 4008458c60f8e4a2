#include "tests/faults/crash/probe.hpp"

#include <algorithm>
#include <array>

#include "tm/protocol/identity.hpp"

namespace flextx::test {
namespace {

constexpr const char* own_commit = "own commit";

Probe* probe = nullptr;

// Stands in for the switch of the resource in one position of the configuration.
template <std::size_t position>
class ProbedSwitch {
 public:
  static void wrap(tm::ResourceSettings& resource) {
    name = resource.name;
    inner = entries = *resource.driver.entries;
    entries.xa_start_entry = [](XID* xid, int rmid, long flags) {
      return call("start", inner.xa_start_entry, xid, rmid, flags);
    };
    entries.xa_end_entry = [](XID* xid, int rmid, long flags) {
      return call("end", inner.xa_end_entry, xid, rmid, flags);
    };
    entries.xa_prepare_entry = [](XID* xid, int rmid, long flags) {
      return call("prepare", inner.xa_prepare_entry, xid, rmid, flags);
    };
    entries.xa_commit_entry = [](XID* xid, int rmid, long flags) {
      const char* const verb = (flags & TMONEPHASE) != 0 ? "one-phase commit" : "commit";
      return call(verb, inner.xa_commit_entry, xid, rmid, flags);
    };
    entries.xa_rollback_entry = [](XID* xid, int rmid, long flags) {
      return call("rollback", inner.xa_rollback_entry, xid, rmid, flags);
    };
    entries.xa_recover_entry = recover;
    entries.xa_complete_entry = complete;
    resource.driver.entries = &entries;
  }

 private:
  static int call(const char* verb, int (*entry)(XID*, int, long), XID* xid, int rmid, long flags) {
    // Of flextx's own transactions, on a table log or for a replay, only the commits count.
    const bool is_own = !tm::parse_xid(xa::Xid(*xid));
    if (is_own && (flags & TMONEPHASE) == 0) return entry(xid, rmid, flags);
    const std::string what = is_own ? own_commit : name + " " + verb;
    reach("before ", what);
    const int result = entry(xid, rmid, flags);
    const bool under_way = (flags & TMASYNC) != 0 && result >= 0;
    swap_pending(rmid, under_way ? what : "");
    reach(under_way ? "amid " : "after ", what);
    return result;
  }

  static void reach(const char* when, const std::string& what) {
    what == own_commit ? probe->reach_if_watched(when + what, true) : probe->reach(when + what);
  }

  static int complete(int* handle, int* result, int rmid, long flags) {
    const int status = inner.xa_complete_entry(handle, result, rmid, flags);
    if (const std::string what = swap_pending(rmid, ""); !what.empty()) reach("after ", what);
    return status;
  }

  // How often recovery scans depends on timing, so only its first scan is a step.
  static int recover(XID* xids, long count, int rmid, long flags) {
    probe->reach_if_watched("before " + name + " scan", false);
    const int result = inner.xa_recover_entry(xids, count, rmid, flags);
    probe->reach_if_watched("after " + name + " scan", false);
    return result;
  }

  static std::string swap_pending(int rmid, std::string what) {
    const std::lock_guard lock(mutex);
    pending[rmid].swap(what);
    return what;
  }

  static inline std::string name;
  static inline xa_switch_t inner;
  static inline xa_switch_t entries;
  static inline std::mutex mutex;
  static inline std::map<int, std::string> pending;  // by rmid
};

void around(const std::string& verb, const std::function<void()>& operation) {
  probe->reach_if_watched("before log " + verb, true);
  operation();
  probe->reach_if_watched("after log " + verb, true);
}

class ProbedFile final : public base::File {
 public:
  explicit ProbedFile(std::unique_ptr<base::File> inner) : inner_(std::move(inner)) {}

  // In two halves, so that a kill can tear it.
  void write(std::uint64_t offset, std::string_view bytes) override {
    around("write", [&] {
      const std::size_t half = bytes.size() / 2;
      inner_->write(offset, bytes.substr(0, half));
      probe->reach_if_watched("amid log write", true);
      inner_->write(offset + half, bytes.substr(half));
    });
  }
  void truncate(std::uint64_t size) override {
    around("truncation", [&] { inner_->truncate(size); });
  }
  void sync() override {
    around("sync", [&] { inner_->sync(); });
  }

  std::uint64_t size() override { return inner_->size(); }
  std::string read(std::uint64_t offset, std::size_t size) override { return inner_->read(offset, size); }
  bool try_lock(base::Lock lock) override { return inner_->try_lock(lock); }
  void unlock() override { inner_->unlock(); }
  bool has_name() override { return inner_->has_name(); }
  std::uint32_t fingerprint() override { return inner_->fingerprint(); }

 private:
  std::unique_ptr<base::File> inner_;
};

class ProbedFiles final : public base::FileSystem {
 public:
  using Path = base::Path;

  void sync_directory(const Path& directory) override {
    around("directory sync", [&] { inner_.sync_directory(directory); });
  }
  void rename(const Path& from, const Path& to) override {
    around("rename", [&] { inner_.rename(from, to); });
  }
  void remove(const Path& path) override {
    around("removal", [&] { inner_.remove(path); });
  }

  std::unique_ptr<base::DirectoryWatch> watch(const Path& directory) override {
    return inner_.watch(directory);
  }
  std::unique_ptr<base::File> open(const Path& path) override { return wrap(inner_.open(path)); }
  std::unique_ptr<base::File> open_or_create(const Path& path, const Path& model) override {
    return wrap(inner_.open_or_create(path, model));
  }
  bool rename_unless_taken(const Path& from, const Path& to) override {
    return inner_.rename_unless_taken(from, to);
  }
  void create_directory(const Path& path, const Path& model) override {
    inner_.create_directory(path, model);
  }
  std::vector<std::string> list(const Path& directory) override { return inner_.list(directory); }

 private:
  static std::unique_ptr<base::File> wrap(std::unique_ptr<base::File> file) {
    return file ? std::make_unique<ProbedFile>(std::move(file)) : nullptr;
  }

  base::FileSystem& inner_ = base::system_files();
};

}  // namespace

Probe::Probe(Step target, std::function<void()> strike)
    : target_(std::move(target)), strike_(std::move(strike)) {
  probe = this;
}

Probe::~Probe() { probe = nullptr; }

void Probe::wrap(std::vector<tm::ResourceSettings>& resources) {
  constexpr std::array wrappers{ProbedSwitch<0>::wrap, ProbedSwitch<1>::wrap, ProbedSwitch<2>::wrap};
  for (std::size_t i = 0; i < resources.size(); ++i) wrappers.at(i)(resources[i]);
}

base::FileSystem& Probe::files() {
  static ProbedFiles files;
  return files;
}

void Probe::watch() {
  const std::lock_guard lock(mutex_);
  armed_ = true;
  watched_ = std::this_thread::get_id();
}

void Probe::watch_everything() {
  const std::lock_guard lock(mutex_);
  armed_ = counts_everything_ = true;
}

void Probe::disarm() {
  const std::lock_guard lock(mutex_);
  armed_ = counts_everything_ = false;
}

void Probe::look_away() {
  const std::lock_guard lock(mutex_);
  watched_ = {};
}

void Probe::reach(const Step& step) {
  const std::lock_guard lock(mutex_);
  if (armed_) note(step, counts_everything_);
}

void Probe::reach_if_watched(const Step& step, bool may_repeat) {
  const std::lock_guard lock(mutex_);
  if (counts_everything_ ? may_repeat : watched_ == std::this_thread::get_id()) note(step, may_repeat);
}

void Probe::note(const Step& name, bool may_repeat) {
  const int count = may_repeat ? ++repeats_[name] : 1;
  const Step step = count > 1 ? name + " " + std::to_string(count) : name;
  if (std::ranges::count(steps_, step) > 0) return;
  steps_.push_back(step);
  if (step == target_) strike_();
}

std::vector<Step> Probe::steps() const {
  const std::lock_guard lock(mutex_);
  return steps_;
}

bool Probe::has_struck() const { return std::ranges::count(steps(), target_) > 0; }

}  // namespace flextx::test
