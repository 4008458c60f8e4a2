#include "tests/simulation/world/drivers.hpp"

#include <algorithm>
#include <span>

#include "tests/simulation/world/isolation_client.hpp"
#include "tests/simulation/world/key_client.hpp"

namespace flextx::test {

using xa::Call;
using xa::Code;

namespace {

bool is_local(Call call) {
  return call == Call::end || call == Call::end_failed || call == Call::suspend || call == Call::resume;
}

// Empty if the text lacks the label.
std::string_view word_after(std::string_view label, std::string_view text) {
  const std::size_t start = text.find(label);
  if (start == std::string_view::npos) return {};
  text.remove_prefix(start + label.size());
  return text.substr(0, text.find(' '));
}

}  // namespace

// The client's side of one connection, across reconnects.
class Client final : public xa::Extension,
                     private xa::Cancel,
                     private xa::Savepoints,
                     private xa::Takeover,
                     private xa::SqlDatabase,
                     private xa::Markers,
                     private Line {
 public:
  Client(Environment& env, Server& server, Time patience, const Drivers::BatchWork& batch_work)
      : env_(env), server_(server), patience_(patience), batch_work_(batch_work) {}

  Code open() {
    if (!env_.step()) return Code::rm_error;
    // A connection that its server has closed is noticed, as the adapters poll it.
    if (is_connected() && !session_->server_open) close();
    if (is_connected()) return Code::ok;
    session_ = server_.connect();
    isolation_.note_new_connection();
    return is_connected() ? Code::ok : Code::rm_error;
  }

  Code close() {
    if (session_ != nullptr) server_.hang_up(*session_);
    return Code::ok;
  }

  // Once sent, a command arrives whatever becomes of its sender.
  void send(Call call, const xa::Xid& xid) {
    if (call == Call::prepare && flight_ != nullptr) {
      env_.count(Event::work_with_prepare);
      run_flight();
    }
    exchange_ = std::make_shared<Exchange>(Exchange{call, xid, session_});
    if (!env_.step() || !is_connected()) return;
    if (is_local(call)) {
      if (ServerBranch* const branch = server_.find(xid)) branch->is_associated = call == Call::resume;
      exchange_->reply = Code::ok;
      return;
    }
    if (env_.strikes(Event::lost_request, xa::to_string(call))) return;
    const Time delay =
        env_.strikes(Event::late_command, xa::to_string(call)) ? env_.outage() : env_.latency();
    session_->busy_until = env_.now() + delay;
    exchange_->wait_until = env_.now() + std::min(delay, patience_);
    env_.at(session_->busy_until, [this, sent = exchange_] {
      if (sent->session->server_open) sent->reply = server_.execute(*sent->session, sent->call, sent->xid);
    });
  }

  Code receive() {
    const std::shared_ptr<Exchange> sent = std::exchange(exchange_, nullptr);
    if (sent->wait_until >= env_.now()) env_.sleep(sent->wait_until - env_.now());
    const bool local = is_local(sent->call);
    const bool answered = local || (env_.step() && is_connected());
    if (!answered || !sent->reply || (!local && env_.strikes(Event::lost_reply, xa::to_string(sent->call)))) {
      close();
      return local && server_.dialect() != Dialect::generic ? Code::rb_communication : Code::rm_failed;
    }
    if (sent->reply == Code::rm_failed) close();
    if (sent->call == Call::start) active_ = server_.find(sent->xid);
    if (sent->call == Call::start && active_ != nullptr) prepare_token_ = std::to_string(active_->number);
    return *sent->reply;
  }

  int recover(std::span<XID> page, long flags) {
    if ((flags & TMSTARTRSCAN) != 0 && !ask([&] { listed_ = server_.scan(); })) return XAER_RMFAIL;
    std::size_t count = 0;
    for (; count < page.size() && !listed_.empty(); listed_.pop_back()) page[count++] = listed_.back().raw();
    return static_cast<int>(count);
  }

  void set_options(const xa::BranchOptions& options) override { options_ = options; }

  xa::Role role() override try {
    if (options_.isolation == Isolation::snapshot) return xa::Role::reader;
    if (server_.dialect() != Dialect::postgres || options_.orders_commit || active_->has_written() ||
        !active_->markers.empty())
      return xa::Role::writer;
    isolation_.pass_barrier();
    return xa::Role::reader;
  } catch (const xa::Failure&) {
    return xa::Role::writer;
  }

  base::Refusal pending_error() override { return {}; }

  void savepoint(xa::Savepoint action, std::size_t depth) override {
    require(ask([&] {
      active_->savepoints.resize(depth);
      if (action == xa::Savepoint::set) active_->savepoints.back() = active_->writes.size();
      if (action == xa::Savepoint::roll_back) active_->writes.resize(active_->savepoints.back());
    }));
  }

  std::function<void()> interrupt() override {
    close();
    return {};
  }

  xa::Affinity affinity() const override {
    return server_.dialect() == Dialect::mariadb ? xa::Affinity::connection : xa::Affinity::none;
  }

  std::string prepare_token() const override { return prepare_token_; }

  bool evict_owner(std::string_view prepare_token) override {
    bool free = false;
    if (server_.dialect() != Dialect::mariadb) return true;
    require(ask([&] { free = server_.evict_owner(*session_, branch_in(prepare_token)); }));
    return free;
  }

  xa::Fate fate(const xa::Xid& /*xid*/, std::string_view prepare_token) override {
    std::optional<xa::Fate> found;
    bool is_confirmed = false;
    require(ask([&] {
      found = server_.fate(branch_in(prepare_token));
      is_confirmed = server_.is_confirmed(Bug::trusts_fate);
    }));
    if (!found) throw xa::Failure(Code::retry, "the branch is still prepared");
    if (found != xa::Fate::rolled_back && !is_confirmed) {
      env_.count(Event::unconfirmed_fate);
      throw xa::Failure(Code::rm_failed, "the standby has not confirmed it");
    }
    return *found;
  }

  bool may_have_lost(const std::set<std::string>& prepare_tokens) override {
    if (server_.dialect() != Dialect::mariadb) return false;
    const auto is_suspect = [this](const std::string& token) {
      return server_.may_have_lost(branch_in(token));
    };
    bool may_have = false;
    require(ask([&] { may_have = std::ranges::any_of(prepare_tokens, is_suspect); }));
    if (may_have) env_.count(Event::hidden_suspected);
    return may_have;
  }

  std::string error() const override { return {}; }
  xa::Capabilities capabilities() override {
    return {.cancel = this,
            .savepoints = this,
            .takeover = this,
            .database = this,
            .commit_order = &isolation_,
            .snapshots = &isolation_};
  }
  xa::Markers& markers() override { return *this; }

  xa::KeyTable& keys() override { return keys_; }
  xa::LogTables& log_tables() override { return tables_; }

  // Like MariaDB's adapter, this goes on to prepare after a statement has failed.
  std::function<void()> run_with_prepare(xa::Flight& flight) override {
    if (server_.dialect() != Dialect::mariadb) return SqlDatabase::run_with_prepare(flight);
    flight_ = &flight;
    return [this] {
      run_flight();
      if (const auto failure = std::exchange(flight_failure_, std::nullopt)) throw xa::Failure(*failure);
    };
  }

  // "do STEP ...", "undo STEP ...", "write" with the number of the branch that first does, or "batch" with
  // that of a statement.
  Result execute(std::string_view sql, const Parameters& parameters) override {
    if (sql == "batch") return work_for_batch(static_cast<std::size_t>(parameters.at("statement").integer()));
    if (sql == "write")
      return write(server_.branch(static_cast<std::size_t>(parameters.at("branch").integer())));
    return work_for_step(sql, parameters);
  }

  std::vector<std::string> schema() const override { return {}; }

 private:
  struct Exchange {
    Call call;
    xa::Xid xid;
    Session* session;
    Time wait_until = Time::min();
    std::optional<Code> reply;
  };

  Session* connection() const override { return session_; }
  ServerBranch& branch() const override { return *active_; }

  void insist(const std::function<bool()>& query) override {
    for (const Time deadline = env_.now() + patience_; env_.now() < deadline;) {
      bool is_done = false;
      require(ask([&] { is_done = query(); }));
      if (is_done) return;
    }
    throw xa::Failure(Code::rm_error, "the wait for a lock timed out");
  }

  void run_flight() try {
    if (xa::Flight* const flight = std::exchange(flight_, nullptr)) run(*flight);
  } catch (const xa::Failure& failure) {
    flight_failure_ = failure;
  }

  // Without a row of its own, a step returns as many as the plan's for_each are to go through.
  Result work_for_step(std::string_view sql, const Parameters& parameters) {
    const bool undoes = sql.starts_with("undo");
    const std::string step(word_after(undoes ? "undo " : "do ", sql));
    const auto value_after = [&](std::string_view label) {
      const std::string name(word_after(label, sql));
      return name.empty() ? Value() : parameters.at(name);
    };
    if (env_.strikes(Event::failed_statement, step))
      throw xa::Failure(Code::rm_error, "the statement failed");
    if (undoes) env_.count(Event::compensation, step);
    const auto plan = static_cast<std::size_t>(parameters.at("plan").integer());
    const Value row = value_after("row :");
    Value result;
    require(ask([&] {
      env_.on_plan_work(plan);
      result = (10 * active_->number) + active_->deeds.size();
      active_->deeds.push_back({plan, step, undoes, env_.now(), row, result, value_after("argument :")});
    }));
    Result returned{{"result", "row"}, {{result, row.is_null() ? Value(0) : row}}, 1};
    for (; row.is_null() && returned.row_count < parameters.at("rows").integer(); ++returned.row_count)
      returned.rows.push_back({result, returned.row_count});
    return returned;
  }

  Result work_for_batch(std::size_t statement) {
    Drivers::BatchEffect effect;
    require(ask([&] { effect = batch_work_(*active_, statement); }));
    if (effect.replayed != nullptr) return write(*effect.replayed);
    if (!effect.row_count) throw xa::Failure(Code::rb_integrity, "a constraint failed");
    return {{"statement"}, {{statement}}, *effect.row_count};
  }

  Result write(ServerBranch& original) {
    const bool is_replay = &original != active_;
    const bool diverges = is_replay && env_.strikes(Event::diverged_replay, original);
    original.by_hand |= diverges;
    require(ask([&] { active_->repeats = is_replay ? &original : nullptr; }));
    return {{}, {}, diverges ? 0 : 1};
  }

  std::vector<std::string> list(const std::string& prefix) override {
    std::vector<std::string> keys;
    require(ask([&] {
      for (const ServerBranch& one : server_.branches()) {
        for (const Marker& marker : one.committed_markers()) {
          if (marker.key.starts_with(prefix)) keys.push_back(marker.key);
        }
      }
    }));
    return keys;
  }

  std::function<void()> logical_prepare(const std::string& key) override {
    return [this, key] {
      bool agrees = false;
      require(ask([&] { agrees = server_.logical_prepare(*active_, key); }));
      if (!agrees) throw xa::Failure(Code::rb_integrity, "a deferred constraint failed");
    };
  }

  void require_table() override {
    require(ask([] {}));
  }

  void erase(std::span<const std::string> keys) override {
    require(ask([&] {
      for (const std::string& key : keys) server_.erase_marker(key);
    }));
  }

  bool add(const std::string& key, std::string_view results) override {
    bool added = false;
    insist([&] {
      const ServerBranch* const holder = server_.find_marker(key);
      added = holder == nullptr;
      if (added) active_->markers.push_back({key, std::string(results)});
      if (!added && !holder->is_over()) env_.count(Event::marker_awaited, key);
      return added || holder->is_over();
    });
    return added;
  }

  std::string confirm(const std::string& key) override {
    std::optional<std::string> results;
    require(ask([&] {
      const ServerBranch* const holder = server_.find_marker(key);
      if (holder != nullptr && holder->is_over())
        results = std::ranges::find(holder->markers, key, &Marker::key)->results;
    }));
    if (!results) throw xa::Failure(Code::rm_error, "the marker has disappeared");
    env_.count(Event::marker_found, key);
    active_->has_touched_row = true;
    return *results;
  }

  bool is_connected() const { return session_ != nullptr && session_->client_open; }
  static std::size_t branch_in(std::string_view prepare_token) {
    return std::stoul(std::string(prepare_token));
  }

  static void require(bool answered) {
    if (!answered) throw xa::Failure(Code::rm_failed, "the connection was lost");
  }

  // A round trip, whose answer may be stale by the time it is back. False if the connection is lost.
  template <class Query>
  bool ask(Query query) {
    if (env_.step() && is_connected() && session_->server_open) {
      query();
      if (env_.step() && !env_.strikes(Event::lost_reply, "to a query")) return true;
    }
    close();
    return false;
  }

  Environment& env_;
  Server& server_;
  const Time patience_;
  const Drivers::BatchWork& batch_work_;
  xa::Flight* flight_ = nullptr;  // that waits for the prepare
  std::optional<xa::Failure> flight_failure_;
  Session* session_ = nullptr;
  std::shared_ptr<Exchange> exchange_;
  ServerBranch* active_ = nullptr;
  xa::BranchOptions options_;
  std::string prepare_token_;
  std::vector<xa::Xid> listed_;
  TableClient tables_{env_, server_, *this};
  KeyClient keys_{env_, server_, *this};
  IsolationClient isolation_{env_, server_, *this};
};

namespace {

Drivers* current = nullptr;

int submit(Call call, const XID* xid, int rmid, long flags) {
  constexpr int handle = 1;
  Client& client = current->client(rmid);
  client.send(call, xa::Xid(*xid));
  return (flags & TMASYNC) != 0 ? handle : static_cast<int>(client.receive());
}

template <Call Plain, long Flag = 0, Call Flagged = Plain>
int entry(XID* xid, int rmid, long flags) {
  return submit((flags & Flag) != 0 ? Flagged : Plain, xid, rmid, flags);
}

constexpr xa_switch_t make_switch(long switch_flags) {
  return {"simulated",
          switch_flags,
          0,
          [](char*, int rmid, long) { return static_cast<int>(current->client(rmid).open()); },
          [](char*, int rmid, long) { return static_cast<int>(current->client(rmid).close()); },
          entry<Call::start, TMRESUME, Call::resume>,
          [](XID* xid, int rmid, long flags) {
            return (flags & TMSUSPEND) != 0 ? submit(Call::suspend, xid, rmid, flags)
                                            : entry<Call::end, TMFAIL, Call::end_failed>(xid, rmid, flags);
          },
          entry<Call::rollback>,
          entry<Call::prepare>,
          entry<Call::commit, TMONEPHASE, Call::commit_one_phase>,
          [](XID* page, long count, int rmid, long flags) {
            return current->client(rmid).recover({page, static_cast<std::size_t>(count)}, flags);
          },
          entry<Call::forget>,
          [](int*, int* result, int rmid, long) {
            *result = static_cast<int>(current->client(rmid).receive());
            return XA_OK;
          }};
}

constexpr xa_switch_t blocking_switch = make_switch(TMNOFLAGS);
constexpr xa_switch_t asynchronous_switch = make_switch(TMUSEASYNC);

}  // namespace

Drivers::Drivers(Environment& env) : env_(env) { current = this; }
Drivers::~Drivers() { current = nullptr; }

xa::Driver Drivers::driver_for(Server& server) {
  const bool generic = server.dialect() == Dialect::generic;
  const auto reserve = [this, &server, generic](const std::string& /*url*/, const xa::Limits& limits) {
    const auto rmid = static_cast<int>(clients_.size());
    clients_.push_back(std::make_shared<Client>(env_, server, limits.server_wait, batch_work));
    return xa::Connection{rmid, generic ? nullptr : clients_.back()};
  };
  return {generic ? &blocking_switch : &asynchronous_switch,
          reserve,
          generic ? std::nullopt : std::optional(sql::Dialect::Family::postgres),
          {.has_server = !generic,
           .times_statements = server.dialect() == Dialect::postgres,
           .starts_flights = server.dialect() == Dialect::mariadb,
           .tells_readers = server.dialect() == Dialect::postgres}};
}

}  // namespace flextx::test
