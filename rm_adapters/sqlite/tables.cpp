#include "rm_adapters/sqlite/tables.hpp"

#include <thread>

#include "base/clock.hpp"
#include "xa/code.hpp"

namespace flextx::rm::sqlite {
namespace {

template <class Work>
auto with_files(Work work) try {
  return work(base::system_files());
} catch (const std::system_error& error) {
  throw xa::Failure(xa::Code::rm_error, error.what());
}

struct SqliteTableSql final : TableSql {
  SqliteTableSql() {
    table_options = " WITHOUT ROWID";
    catalog = "main.sqlite_master WHERE name = ";
  }

  bool require_step_table_in_branch(SqlSession& database) const override {
    return dynamic_cast<FileSession&>(database).require_step_table_in_branch();
  }
  void run_deletion(SqlSession& database, const std::string& deletion) const override {
    dynamic_cast<FileSession&>(database).write_between_branches(deletion);
  }
};

const TableSql& engine_table_sql() {
  static const auto* const sql = new SqliteTableSql();  // sessions may outlive static objects
  return *sql;
}

}  // namespace

FileSession::FileSession() : SqlSession(engine_table_sql()) {}

// Beside the file itself, by whatever link a process has reached it.
base::Path LogTables::directory() const { return std::filesystem::weakly_canonical(file_) += "-flextx-runs"; }

void LogTables::forget_connection() {
  rm::LogTables::forget_connection();
  held_.reset();
}

// A database that has never held a log is not read, and so not waited for.
bool LogTables::may_have_had_incarnations() {
  return with_files([&](base::FileSystem&) { return std::filesystem::exists(directory()); }) && exist();
}

void LogTables::take(std::int64_t lock) {
  with_files([&](base::FileSystem& files) {
    files.create_directory(directory(), directory().parent_path());
    auto file = files.open_or_create(directory() / std::to_string(lock), file_);
    // Whoever looks has it for an instant.
    for (const base::Instant deadline = base::deadline_in(std::chrono::seconds(1));
         !file->try_lock(base::Lock::exclusive); std::this_thread::yield()) {
      if (base::has_passed(deadline))
        throw xa::Failure(xa::Code::rm_error, "cannot lock a file in " + directory().string());
    }
    held_ = std::move(file);
  });
}

std::vector<bool> LogTables::are_held(std::span<const std::int64_t> locks) {
  return with_files([&](base::FileSystem& files) {
    const base::Path place = directory();
    std::vector<bool> held;
    for (const std::int64_t lock : locks) {
      const auto file = files.open(place / std::to_string(lock));
      held.push_back(file && !file->try_lock(base::Lock::shared));
    }
    return held;
  });
}

void LogTables::retire(const std::string& incarnation) {
  rm::LogTables::retire(incarnation);
  with_files(
      [&](base::FileSystem& files) { files.remove(directory() / std::to_string(lock_of(incarnation))); });
}

}  // namespace flextx::rm::sqlite
