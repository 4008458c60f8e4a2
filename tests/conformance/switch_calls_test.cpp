// The XA contract of the built-in switches, on one thread: states, arguments, scans and asynchronous calls.
#include <array>
#include <span>

#include "tests/conformance/other_manager.hpp"
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {
namespace {

using Xids = std::set<xa::Xid>;

// The last two are both "absent" to XA.
enum State { active, suspended, idle, doomed, prepared, absent, committed };

void enter(const Rm& rm, int id, State state) {
  if (state == active) rm.active(id);
  if (state == suspended) REQUIRE(rm.end(rm.active(id), TMSUSPEND) == XA_OK);
  if (state == idle) rm.idle(id);
  if (state == doomed) REQUIRE(rm.end(rm.active(id), TMFAIL) == XA_OK);
  if (state == prepared) rm.prepared(id);
}

// Proves a branch's state by taking the only way from there to a commit.
void check_state(const Rm& rm, const xa::Xid& xid, State state) {
  CHECK(rm.recover() == (state == prepared ? Xids{xid} : Xids{}));
  if (state == suspended) REQUIRE(rm.start(xid, TMRESUME) == XA_OK);
  if (state <= suspended) REQUIRE(rm.end(xid) == XA_OK);
  if (state <= idle) REQUIRE(rm.commit(xid, TMONEPHASE) == XA_OK);
  if (state == doomed) REQUIRE(rm.commit(xid, TMONEPHASE) == XA_RBROLLBACK);
  if (state == prepared) REQUIRE(rm.commit(xid) == XA_OK);
  CHECK(rm.commit(xid, TMONEPHASE) == XAER_NOTA);
}

TEST_CASE("every cell of the XA state table holds for each switch") {
  struct Move {
    int result;
    std::optional<State> next;  // empty if the state is kept
  };
  struct Row {
    std::string name;
    int (Rm::*call)(const xa::Xid&, long) const;
    long flags;
    std::array<Move, 6> from;  // active, suspended, idle, doomed, prepared, absent
  };
  const Move proto{XAER_PROTO}, nota{XAER_NOTA}, dupid{XAER_DUPID}, rb{XA_RBROLLBACK};
  const Move undone{XA_RBROLLBACK, absent};
  const auto to = [](State state) { return Move{XA_OK, state}; };
  const std::vector<Row> table{
      {"start", &Rm::start, TMNOFLAGS, {proto, dupid, dupid, dupid, dupid, to(active)}},
      {"join", &Rm::start, TMJOIN, {proto, proto, to(active), rb, proto, nota}},
      {"resume", &Rm::start, TMRESUME, {proto, to(active), proto, rb, proto, nota}},
      {"end", &Rm::end, TMSUCCESS, {to(idle), to(idle), proto, proto, proto, nota}},
      {"fail", &Rm::end, TMFAIL, {to(doomed), to(doomed), proto, proto, proto, nota}},
      {"suspend", &Rm::end, TMSUSPEND, {to(suspended), proto, proto, proto, proto, nota}},
      {"migrate",
       &Rm::end,
       TMSUSPEND | TMMIGRATE,
       {Move{XA_NOMIGRATE, suspended}, proto, proto, proto, proto, nota}},
      {"prepare", &Rm::prepare, TMNOFLAGS, {proto, proto, to(prepared), undone, proto, nota}},
      {"one-phase", &Rm::commit, TMONEPHASE, {proto, proto, to(committed), undone, proto, nota}},
      {"commit", &Rm::commit, TMNOFLAGS, {proto, proto, proto, proto, to(committed), nota}},
      {"rollback", &Rm::rollback, TMNOFLAGS, {proto, proto, to(absent), to(absent), to(absent), nota}},
      {"forget", &Rm::forget, TMNOFLAGS, {proto, proto, proto, proto, proto, nota}},
  };
  const Ledger ledger(GENERATE(from_range(all_engines)));
  const Client observer = ledger.connect();
  const Rm rm(ledger);
  REQUIRE(rm.open() == XA_OK);
  int id = 0;
  for (const Row& row : table) {
    for (const State from : {active, suspended, idle, doomed, prepared, absent}) {
      CAPTURE(ledger.engine(), row.name, from);
      const xa::Xid xid = ledger.xid(++id);
      enter(rm, id, from);
      REQUIRE((rm.*row.call)(xid, row.flags) == row.from[from].result);
      const State next = row.from[from].next.value_or(from);
      if (from == absent && next == active) rm.insert(id);
      check_state(rm, xid, next);
      const bool lost = next == doomed || next == absent;
      CHECK(observer.query("SELECT id FROM t WHERE id = " + std::to_string(id)).empty() == lost);
    }
  }
}

TEST_CASE("a switch takes calls only between xa_open and xa_close") {
  const Ledger ledger(GENERATE(from_range(all_engines)));
  CAPTURE(ledger.engine());
  const Rm rm(ledger);
  CHECK_THAT(rm->name, has("flextx"));
  CHECK(rm->version == 0);
  CHECK((rm->flags & ~TMUSEASYNC) == TMNOMIGRATE);
  const auto check_closed = [&] {
    const xa::Xid xid = ledger.xid(1);
    for (const auto call : {&Rm::start, &Rm::prepare, &Rm::commit, &Rm::rollback, &Rm::forget})
      CHECK((rm.*call)(xid, TMNOFLAGS) == XAER_PROTO);
    CHECK(rm.end(xid) == XAER_PROTO);
    CHECK(rm->xa_recover_entry(nullptr, 0, rm.rmid(), TMSTARTRSCAN) == XAER_PROTO);
    CHECK(rm.handle() == nullptr);
    CHECK_THAT(flextx_last_error(), has("xa_open"));
  };
  check_closed();
  CHECK(rm.close() == XA_OK);
  CHECK(rm.close(TMFAIL) == XAER_INVAL);
  CHECK(rm.close(TMASYNC) == XAER_ASYNC);
  CHECK(rm->xa_open_entry(nullptr, rm.rmid(), TMNOFLAGS) == XAER_INVAL);
  CHECK(rm.open_with("postgresql://[") == XAER_INVAL);
  CHECK(rm.open(TMJOIN) == XAER_INVAL);
  std::string missing = ledger.url();
  missing.insert(std::min(missing.find('?'), missing.size()), ledger.engine() == Engine::sqlite ? "/x" : "x");
  CHECK(rm.open_with(missing) == XAER_RMERR);
  check_closed();

  REQUIRE(rm.open() == XA_OK);
  CHECK(rm->xa_open_entry(nullptr, rm.rmid(), TMNOFLAGS) == XAER_INVAL);
  const xa::Xid xid = rm.active(1);
  CHECK(rm.open() == XA_OK);
  CHECK(rm.close() == XAER_PROTO);
  check_state(rm, xid, active);
  CHECK(rm.close(TMFAIL) == XAER_INVAL);
  CHECK(rm.close() == XA_OK);
  check_closed();
  CHECK(ledger.has_row(1));
}

TEST_CASE("a bad XID or flag gives XAER_INVAL and changes nothing") {
  const Ledger ledger(GENERATE(from_range(all_engines)));
  const Rm rm(ledger);
  REQUIRE(rm.open() == XA_OK);
  struct Entry {
    int (*call)(XID*, int, long);
    State state;
    long usual;
    long allowed;
  };
  int id = 0;
  for (const Entry& entry : std::vector<Entry>{
           {rm->xa_start_entry, idle, TMJOIN, TMJOIN | TMNOWAIT},
           {rm->xa_end_entry, active, TMSUCCESS, TMSUCCESS},
           {rm->xa_prepare_entry, idle, TMNOFLAGS, TMNOFLAGS},
           {rm->xa_commit_entry, prepared, TMNOFLAGS, TMONEPHASE | TMNOWAIT},
           {rm->xa_rollback_entry, prepared, TMNOFLAGS, TMNOFLAGS},
           {rm->xa_forget_entry, prepared, TMNOFLAGS, TMNOFLAGS},
       }) {
    enter(rm, ++id, entry.state);
    CAPTURE(ledger.engine(), id);
    XID good = ledger.xid(id).raw();
    CHECK(entry.call(nullptr, rm.rmid(), entry.usual) == XAER_INVAL);
    for (const auto& [field, value] : {std::pair{&XID::formatID, -1L},
                                       {&XID::gtrid_length, 0L},
                                       {&XID::gtrid_length, -1L},
                                       {&XID::gtrid_length, 65L},
                                       {&XID::bqual_length, -1L},
                                       {&XID::bqual_length, 65L}}) {
      XID bad = good;
      bad.*field = value;
      CHECK(entry.call(&bad, rm.rmid(), entry.usual) == XAER_INVAL);
    }
    for (long flag = 1; flag < TMASYNC; flag *= 2) {
      if ((flag & entry.allowed) == 0) CHECK(entry.call(&good, rm.rmid(), entry.usual | flag) == XAER_INVAL);
    }
    if (entry.state == active) CHECK(entry.call(&good, rm.rmid(), TMNOFLAGS) == XAER_INVAL);
    CHECK(entry.call(&good, rm.rmid() + 1, entry.usual) == XAER_PROTO);
    check_state(rm, ledger.xid(id), entry.state);
    CHECK(ledger.has_row(id));
  }
}

TEST_CASE("one thread prepares several branches and a paged scan lists each once") {
  const Ledger ledger(GENERATE(from_range(all_engines)));
  CAPTURE(ledger.engine());
  const Rm rm(ledger);
  REQUIRE(rm.open() == XA_OK);
  const int count = ledger.engine() == Engine::sqlite ? 1 : 5;  // an SQLite file has one writer
  std::multiset<xa::Xid> expected;
  for (int id = 1; id <= count; ++id) expected.insert(rm.prepared(id));

  std::array<XID, 2> page{};
  const auto scan = [&](long room, long flags) {
    return rm->xa_recover_entry(page.data(), room, rm.rmid(), flags);
  };
  CHECK(scan(2, TMNOFLAGS) == XAER_INVAL);
  CHECK(scan(-1, TMSTARTRSCAN) == XAER_INVAL);
  CHECK(scan(2, TMSTARTRSCAN | TMASYNC) == XAER_INVAL);
  CHECK(rm->xa_recover_entry(nullptr, 2, rm.rmid(), TMSTARTRSCAN) == XAER_INVAL);
  CHECK(rm->xa_recover_entry(nullptr, 0, rm.rmid(), TMSTARTRSCAN) == 0);
  CHECK(scan(1, TMNOFLAGS) == 1);
  for (const int room : {1, 2}) {
    std::multiset<xa::Xid> found;
    int got = room;
    for (long flags = TMSTARTRSCAN; got == room; flags = TMNOFLAGS) {
      got = scan(room, flags);
      REQUIRE((got >= 0 && got <= room));
      for (const XID& xid : std::span(page).first(static_cast<std::size_t>(got))) found.emplace(xid);
    }
    std::erase_if(found, [&](const xa::Xid& xid) { return xid.gtrid() != ledger.name(); });
    CHECK(found == expected);
  }
  CHECK(scan(2, TMENDRSCAN) == 0);
  CHECK(scan(2, TMNOFLAGS) == XAER_INVAL);

  for (int id = 1; id <= count; ++id) {
    CHECK((id % 2 == 1 ? rm.commit(ledger.xid(id), TMNOWAIT) : rm.rollback(ledger.xid(id))) == XA_OK);
    CHECK(ledger.has_row(id) == (id % 2 == 1));
  }
  CHECK(rm.recover().empty());
}

TEST_CASE("work goes to the branch that was started or resumed or joined last") {
  const Ledger ledger(GENERATE(from_range(all_engines)));
  CAPTURE(ledger.engine());
  const Rm rm(ledger);
  REQUIRE(rm.open() == XA_OK);
  const xa::Xid first = rm.active(1);
  const xa::Xid second = ledger.xid(2);
  REQUIRE(rm.end(first, TMSUSPEND) == XA_OK);
  CHECK(rm.client().number("SELECT COUNT(*) FROM t") == 0);
  REQUIRE(rm.start(second, TMNOWAIT) == XA_OK);
  if (ledger.engine() != Engine::sqlite) rm.insert(2);  // there it would wait for the first branch
  CHECK(rm.start(first, TMRESUME) == XAER_PROTO);
  REQUIRE(rm.end(second) == XA_OK);

  REQUIRE(rm.start(first, TMRESUME) == XA_OK);
  CHECK(rm.rollback(second) == XA_OK);
  rm.insert(3);
  REQUIRE(rm.end(first) == XA_OK);
  REQUIRE(rm.start(first, TMJOIN) == XA_OK);
  rm.insert(4);
  CHECK(ledger.number("SELECT COUNT(*) FROM t") == 0);
  check_state(rm, first, active);
  CHECK(ledger.query("SELECT id FROM t ORDER BY id") == Rows{{"1"}, {"3"}, {"4"}});
}

TEST_CASE("local work gives XAER_OUTSIDE and a branch that only read can be finished") {
  const Ledger ledger(GENERATE(from_range(all_engines)));
  CAPTURE(ledger.engine());
  const Rm rm(ledger);
  const xa::Xid xid = ledger.xid(1);
  REQUIRE(rm.open() == XA_OK);
  rm.client().query("BEGIN");
  rm.insert(1);
  CHECK(rm.start(xid) == XAER_OUTSIDE);
  rm.client().query("COMMIT");

  REQUIRE(rm.start(xid) == XA_OK);
  CHECK(rm.client().number("SELECT COUNT(*) FROM t") == 1);
  REQUIRE(rm.end(xid) == XA_OK);
  const bool is_over = ledger.engine() == Engine::sqlite;
  CHECK(rm.prepare(xid) == (is_over ? XA_RDONLY : XA_OK));
  CHECK(rm.commit(xid) == (is_over ? XAER_NOTA : XA_OK));
}

TEST_CASE("a switch with TMUSEASYNC takes every call asynchronously and one at a time") {
  const Ledger ledger(GENERATE(Engine::postgres, Engine::mysql));
  CAPTURE(ledger.engine());
  const Rm rm(ledger);
  const xa::Xid xid = ledger.xid(1);
  REQUIRE((rm->flags & TMUSEASYNC) != 0);
  int result = 0;
  const auto complete = [&](int handle, long flags) {
    return rm->xa_complete_entry(&handle, &result, rm.rmid(), flags);
  };
  const auto await = [&](int handle) {
    REQUIRE(handle > 0);
    REQUIRE(complete(handle, TMNOFLAGS) == XA_OK);
    return result;
  };
  CHECK(await(rm.open(TMASYNC)) == XA_OK);
  CHECK(await(rm.start(xid, TMASYNC)) == XA_OK);
  rm.insert(1);
  CHECK(await(rm.end(xid, TMASYNC | TMSUCCESS)) == XA_OK);

  const int handle = rm.prepare(xid, TMASYNC);
  CHECK(rm.rollback(xid, TMASYNC) == XAER_ASYNC);
  CHECK(rm.rollback(xid) == XAER_PROTO);
  CHECK(rm.close() == XAER_PROTO);
  CHECK(complete(handle + 1, TMNOFLAGS) == XAER_INVAL);
  CHECK(complete(handle, TMJOIN) == XAER_INVAL);
  CHECK(rm->xa_complete_entry(nullptr, nullptr, rm.rmid(), TMNOFLAGS) == XAER_INVAL);
  int any = -1;
  CHECK(rm->xa_complete_entry(&any, &result, rm.rmid(), TMMULTIPLE) == XA_OK);
  CHECK(any == handle);
  CHECK(result == XA_OK);
  CHECK(complete(handle, TMNOFLAGS) == XAER_PROTO);

  CHECK(await(rm.commit(xid, TMASYNC)) == XA_OK);
  CHECK(await(rm.commit(xid, TMASYNC)) == XAER_NOTA);
  CHECK(await(rm.forget(xid, TMASYNC)) == XAER_NOTA);
  CHECK(await(rm.rollback(rm.prepared(2), TMASYNC)) == XA_OK);
  CHECK(await(rm.commit(rm.idle(3), TMASYNC | TMONEPHASE)) == XA_OK);
  CHECK(await(rm.close(TMASYNC)) == XA_OK);
  CHECK(ledger.query("SELECT id FROM t ORDER BY id") == Rows{{"1"}, {"3"}});

  // Once closed, the rmid is free for another database.
  const Ledger other(ledger.engine());
  REQUIRE(rm.open_with(other.url()) == XA_OK);
  CHECK(rm.client().number("SELECT COUNT(*) FROM t") == 0);
}

TEST_CASE("xa_complete with TMNOWAIT gives XA_RETRY while the server holds the call up") {
  const Ledger ledger(GENERATE(Engine::postgres, Engine::mysql));
  CAPTURE(ledger.engine());
  const bool postgres = ledger.engine() == Engine::postgres;
  if (postgres) ledger.query("CREATE TABLE d (i INTEGER UNIQUE DEFERRABLE INITIALLY DEFERRED)");
  const Rm rm(ledger);
  REQUIRE(rm.open() == XA_OK);
  const Client obstacle = ledger.connect();
  if (postgres) obstacle.query("BEGIN; INSERT INTO d VALUES (1)");
  const xa::Xid xid = rm.active(1);
  if (postgres) rm.client().query("INSERT INTO d VALUES (1)");
  REQUIRE(rm.end(xid) == XA_OK);
  if (!postgres) obstacle.query("FLUSH TABLES WITH READ LOCK");

  int handle = rm.prepare(xid, TMASYNC);
  int result = XAER_RMERR;
  const auto poll = [&] { return rm->xa_complete_entry(&handle, &result, rm.rmid(), TMNOWAIT); };
  const std::string waiting =
      postgres
          ? "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
          : "SELECT 1 FROM information_schema.processlist WHERE info LIKE 'XA PREPARE%'";
  REQUIRE(eventually([&] { return !ledger.query(waiting).empty(); }));
  CHECK(poll() == XA_RETRY);
  obstacle.query(postgres ? "ROLLBACK" : "UNLOCK TABLES");
  CHECK(eventually([&] { return poll() != XA_RETRY; }));
  CHECK(result == XA_OK);
  check_state(rm, xid, prepared);
}

TEST_CASE("a switch without TMUSEASYNC refuses TMASYNC and changes nothing") {
  const Ledger ledger(Engine::sqlite);
  const Rm rm(ledger);
  REQUIRE((rm->flags & TMUSEASYNC) == 0);
  CHECK(rm.open(TMASYNC) == XAER_ASYNC);
  REQUIRE(rm.open() == XA_OK);
  const xa::Xid xid = rm.idle(1);
  for (const auto call : {&Rm::start, &Rm::end, &Rm::prepare, &Rm::commit, &Rm::rollback, &Rm::forget})
    CHECK((rm.*call)(xid, TMASYNC) == XAER_ASYNC);
  int handle = 1;
  CHECK(rm->xa_complete_entry(&handle, &handle, rm.rmid(), TMNOFLAGS) == XAER_PROTO);
  check_state(rm, xid, idle);
}

}  // namespace
}  // namespace flextx::test
