// A built-in switch as another transaction manager sees it: through the public headers, and given only a URL.
#pragma once

#include <flextx/flextx.h>
#include <xa.h>

#include <set>
#include <string>

#include "tests/support/database.hpp"

namespace flextx::test {

inline xa_switch_t& switch_of(Engine engine) {
  if (engine == Engine::postgres) return flextx_postgres_switch;
  return engine == Engine::mysql ? flextx_mysql_switch : flextx_sqlite_switch;
}

// A database with the table t (id), whose rows show which branches have committed.
class Ledger : public Database {
 public:
  explicit Ledger(Engine engine) : Database(engine) { query("CREATE TABLE t (id INTEGER PRIMARY KEY)"); }

  // Unlike that of any other database, because MariaDB knows branches by server.
  xa::Xid xid(int number) const { return {42, name(), std::to_string(number)}; }
  bool has_row(int id) const {
    return number("SELECT COUNT(*) FROM t WHERE id = " + std::to_string(id)) == 1;
  }
};

// One rmid. Each call is made on the calling thread and returns what the switch does.
class Rm {
 public:
  explicit Rm(const Ledger& ledger, int rmid = 7) : ledger_(ledger), rmid_(rmid) {}
  ~Rm() { close(); }
  Rm(const Rm&) = delete;
  Rm& operator=(const Rm&) = delete;

  xa_switch_t* operator->() const { return &switch_of(ledger_.engine()); }
  int rmid() const { return rmid_; }

  int open(long flags = TMNOFLAGS) const { return open_with(ledger_.url(), flags); }
  int open_with(std::string url, long flags = TMNOFLAGS) const {
    return (*this)->xa_open_entry(url.data(), rmid_, flags);
  }
  int close(long flags = TMNOFLAGS) const {
    return (*this)->xa_close_entry(std::string().data(), rmid_, flags);
  }

  int start(const xa::Xid& xid, long flags = TMNOFLAGS) const {
    return call((*this)->xa_start_entry, xid, flags);
  }
  int end(const xa::Xid& xid, long flags = TMSUCCESS) const {
    return call((*this)->xa_end_entry, xid, flags);
  }
  int prepare(const xa::Xid& xid, long flags = TMNOFLAGS) const {
    return call((*this)->xa_prepare_entry, xid, flags);
  }
  int commit(const xa::Xid& xid, long flags = TMNOFLAGS) const {
    return call((*this)->xa_commit_entry, xid, flags);
  }
  int rollback(const xa::Xid& xid, long flags = TMNOFLAGS) const {
    return call((*this)->xa_rollback_entry, xid, flags);
  }
  int forget(const xa::Xid& xid, long flags = TMNOFLAGS) const {
    return call((*this)->xa_forget_entry, xid, flags);
  }

  // A whole scan, without the branches that MariaDB lists for other databases. Throws if it fails.
  std::set<xa::Xid> recover() const {
    std::vector<XID> page(1000);
    const int count =
        (*this)->xa_recover_entry(page.data(), std::ssize(page), rmid_, TMSTARTRSCAN | TMENDRSCAN);
    require(count >= 0);
    std::set<xa::Xid> xids(page.begin(), page.begin() + count);
    std::erase_if(xids, [&](const xa::Xid& xid) { return !xid.gtrid().starts_with(ledger_.name()); });
    return xids;
  }

  void* handle() const {
    if (ledger_.engine() == Engine::postgres) return flextx_postgres_rm(rmid_);
    if (ledger_.engine() == Engine::mysql) return flextx_mysql_rm(rmid_);
    return flextx_sqlite_rm(rmid_);
  }
  Client client() const {
    require(handle() != nullptr);
    return {ledger_.engine(), handle()};
  }
  void insert(int id) const { client().query("INSERT INTO t VALUES (" + std::to_string(id) + ")"); }

  // Each leaves a branch in that state, with the row `id` written. They throw if a step fails.
  xa::Xid active(int id) const {
    require(start(ledger_.xid(id)) == XA_OK);
    insert(id);
    return ledger_.xid(id);
  }
  xa::Xid idle(int id) const {
    require(end(active(id)) == XA_OK);
    return ledger_.xid(id);
  }
  xa::Xid prepared(int id) const {
    require(prepare(idle(id)) == XA_OK);
    return ledger_.xid(id);
  }

 private:
  static void require(bool holds) {
    if (!holds) throw std::runtime_error(std::string("an XA call failed: ") + flextx_last_error());
  }
  int call(int (*entry)(XID*, int, long), const xa::Xid& xid, long flags) const {
    XID raw = xid.raw();
    return entry(&raw, rmid_, flags);
  }

  const Ledger& ledger_;
  int rmid_;
};

inline bool is_rollback(int result) { return result >= XA_RBBASE && result <= XA_RBEND; }

}  // namespace flextx::test
