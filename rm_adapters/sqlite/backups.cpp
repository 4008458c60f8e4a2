#include "rm_adapters/sqlite/backups.hpp"

#include "rm_adapters/sqlite/database.hpp"

namespace flextx::rm::sqlite {
namespace {

using Handle = std::shared_ptr<sqlite3>;

class PageCopy final : public xa::Copying {
 public:
  // `finish` runs on the copy once it is whole.
  PageCopy(Handle source, std::string target, base::Duration lock_wait, void (*finish)(const Database&))
      : source_(std::move(source)), path_(std::move(target)), lock_wait_(lock_wait), finish_(finish) {}

  bool advance() override {
    constexpr int pages_at_once = 16384;
    if (is_whole_) return true;
    if (!backup_) start();
    const int status = sqlite3_backup_step(backup_.get(), pages_at_once);
    if (status == SQLITE_OK) return false;
    backup_.reset();
    if (status != SQLITE_DONE)
      throw std::runtime_error("cannot copy to " + path_ + ": " + sqlite3_errstr(status));
    target_.emplace(path_, lock_wait_);  // anew, as the copy has the journal mode of its source
    finish_(*target_);
    target_.reset();
    return is_whole_ = true;
  }

 private:
  // In WAL mode, a file could not take another size of page.
  void start() {
    target_.emplace(path_, lock_wait_).execute("PRAGMA journal_mode = DELETE");
    backup_.reset(sqlite3_backup_init(target_->handle(), "main", source_.get(), "main"));
    if (!backup_)
      throw std::runtime_error("cannot copy to " + path_ + ": " + sqlite3_errmsg(target_->handle()));
  }

  const Handle source_;
  const std::string path_;
  const base::Duration lock_wait_;
  void (*const finish_)(const Database&);
  std::optional<Database> target_;
  std::unique_ptr<sqlite3_backup, decltype(&sqlite3_backup_finish)> backup_{nullptr, sqlite3_backup_finish};
  bool is_whole_ = false;
};

}  // namespace

// Without WAL, the dump is one file that can be read where nothing may be written.
std::unique_ptr<xa::Copying> Backups::dump(const base::Path& file, const std::function<void()>& /*renew*/) {
  const Handle borrowed(static_cast<sqlite3*>(database_.native()), [](sqlite3*) {});
  return std::make_unique<PageCopy>(borrowed, file, lock_wait_, [](const Database& copy) {
    copy.execute(
        "PRAGMA journal_mode = DELETE; DROP TABLE IF EXISTS flextx_log; DROP TABLE IF EXISTS flextx_runs");
  });
}

std::vector<std::string> Backups::contents() {
  std::vector<std::string> names;
  for (auto& row : database_
                       .ask("SELECT name FROM main.sqlite_master WHERE sql IS NOT NULL AND "
                            "name NOT LIKE 'sqlite%' LIMIT 5")
                       .rows)
    names.push_back(std::move(row.front()));
  return names;
}

std::unique_ptr<xa::Copying> Backups::restore(const base::Path& file, bool /*keeps_owners*/) {
  sqlite3* opened = nullptr;
  const int status =
      sqlite3_open_v2(std::filesystem::absolute(file).c_str(), &opened, SQLITE_OPEN_READONLY, nullptr);
  const Handle dump(opened, sqlite3_close);
  if (status != SQLITE_OK)
    throw std::runtime_error("cannot read " + file.string() + ": " + sqlite3_errstr(status));
  return std::make_unique<PageCopy>(dump, path_, lock_wait_,
                                    [](const Database& copy) { copy.execute("PRAGMA journal_mode = WAL"); });
}

}  // namespace flextx::rm::sqlite
