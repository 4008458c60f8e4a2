#include "tests/integration/sqlite/driver.hpp"

#include <flextx/flextx.h>

#include "rm_adapters/adapters.hpp"
#include "rm_adapters/sqlite/database.hpp"
#include "tests/support/process.hpp"
#include "xa/switch.hpp"

namespace flextx::test {
namespace {

const xa_switch_t& entries = flextx_sqlite_switch;

}  // namespace

Driver::Driver(const Database& database, base::Duration lock_wait)
    : connection_(rm::reserve(rm::sqlite_adapter, database.url() + "?foreign_keys=on", {lock_wait})) {
  std::string url = database.url();
  if (entries.xa_open_entry(url.data(), connection_.rmid, TMNOFLAGS) != XA_OK)
    throw std::runtime_error(error());
}

int Driver::call(int (*entry)(XID*, int, long), long flags) {
  XID xid = xid_.raw();
  return entry(&xid, connection_.rmid, flags);
}

void Driver::start(std::string_view name) {
  xid_ = xid_named(name);
  active_ = call(entries.xa_start_entry, TMNOFLAGS) == XA_OK;
  if (!active_) throw std::runtime_error(error());
}

// If xa_end refuses, the next call repeats its result.
void Driver::end(long flags) {
  if (std::exchange(active_, false)) call(entries.xa_end_entry, flags);
}

int Driver::prepare() {
  end(TMSUCCESS);
  return call(entries.xa_prepare_entry, TMNOFLAGS);
}

int Driver::commit_one_phase() {
  end(TMSUCCESS);
  return call(entries.xa_commit_entry, TMONEPHASE);
}

int Driver::commit() { return call(entries.xa_commit_entry, TMNOFLAGS); }

int Driver::rollback() {
  end(TMFAIL);
  return call(entries.xa_rollback_entry, TMNOFLAGS);
}

int Driver::forget() { return call(entries.xa_forget_entry, TMNOFLAGS); }

std::vector<xa::Xid> Driver::recover() const {
  xa::Switch view(entries, connection_.rmid);
  view.open("");
  return view.recover();
}

int Driver::status_of(const std::string& sql) const {
  const bool ok = sqlite3_exec(handle(), sql.c_str(), nullptr, nullptr, nullptr) == SQLITE_OK;
  return ok ? SQLITE_OK : sqlite3_extended_errcode(handle());
}

void crash_after_prepare(const Database& database, const std::function<void(Driver&)>& work) {
  Process child([&] {
    Driver driver(database);
    driver.start();
    work(driver);
    if (driver.prepare() != XA_OK) throw std::runtime_error(driver.error());
    return raise(SIGKILL);
  });
  if (child.wait() != killed) throw std::runtime_error("the branch was not prepared");
}

void crash_after_prepare(const Database& database, const std::string& sql) {
  crash_after_prepare(database, [&](Driver& driver) { driver.query(sql); });
}

std::filesystem::path file_of(const Database& database) { return rm::sqlite::Address(database.url()).path; }

std::filesystem::path record_file_of(const Database& database) { return file_of(database) += "-flextx"; }

std::shared_ptr<sqlite3_stmt> left_open(sqlite3* handle, const std::string& sql) {
  sqlite3_stmt* statement = nullptr;
  sqlite3_prepare_v2(handle, sql.c_str(), -1, &statement, nullptr);
  std::shared_ptr<sqlite3_stmt> owner(statement, sqlite3_finalize);
  if (sqlite3_step(statement) != SQLITE_ROW) throw std::runtime_error(sqlite3_errmsg(handle));
  return owner;
}

}  // namespace flextx::test
