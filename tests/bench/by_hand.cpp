#include <flextx/flextx.h>

#include <condition_variable>
#include <mutex>
#include <span>

#include "base/file_system.hpp"
#include "base/scope.hpp"
#include "tests/bench/contenders.hpp"

namespace flextx::bench {
namespace {

using test::Bank;
using test::Engine;

std::shared_ptr<base::File> new_file(const Bank& bank) {
  return base::system_files().open_or_create(bank.scratch() / test::unique_name(), bank.scratch().path());
}

}  // namespace

class ByHand::Connections {
 public:
  Connections(const std::string& postgres_url, const std::string& mysql_url, int account)
      : postgres(Engine::postgres, postgres_url), mysql(Engine::mysql, mysql_url), account_(account) {}

  std::string new_id() { return "'" + prefix_ + "_" + std::to_string(++count_) + "'"; }
  std::string debit() const { return Bank::deposit_sql(-1, account_); }
  std::string credit() const { return Bank::deposit_sql(1, account_); }

  void update() const {
    postgres.query(debit());
    mysql.query(credit());
  }

  // Sends all, and then reads the replies.
  void at_once(const std::string& to_postgres, const std::vector<std::string>& to_mysql) const {
    auto* const pg = static_cast<PGconn*>(postgres.handle());
    auto* const my = static_cast<MYSQL*>(mysql.handle());
    if (!to_postgres.empty()) PQsendQuery(pg, to_postgres.c_str());
    for (const std::string& sql : to_mysql) mysql_send_query(my, sql.data(), sql.size());
    while (const std::unique_ptr<PGresult, decltype(&PQclear)> result{PQgetResult(pg), PQclear}) {
      if (PQresultStatus(result.get()) != PGRES_COMMAND_OK) throw std::runtime_error(PQerrorMessage(pg));
    }
    for (std::size_t i = 0; i < to_mysql.size(); ++i) {
      my->net.pkt_nr = 1;
      if (mysql_read_query_result(my) != 0) throw std::runtime_error(mysql_error(my));
    }
  }

  // The transfers of these clients, as one transaction.
  void in_one_flight(std::span<Connections* const> members, bool together) {
    const std::string id = new_id();
    std::string to_postgres = "BEGIN";
    std::vector<std::string> to_mysql{"XA START " + id};
    for (const Connections* const member : members) {
      to_postgres += "; " + member->debit();
      to_mysql.push_back(member->credit());
    }
    to_postgres += "; INSERT INTO decisions VALUES (" + id + ")";
    to_mysql.insert(to_mysql.end(), {"XA END " + id, "XA PREPARE " + id});
    if (!together) at_once(std::exchange(to_postgres, ""), {});
    at_once(to_postgres, to_mysql);
    postgres.query("COMMIT");
    mysql.query("XA COMMIT " + id);
  }

  const test::Client postgres;
  const test::Client mysql;
  std::shared_ptr<base::File> own_log;
  std::size_t own_log_end = 0;

 private:
  const int account_;
  const std::string prefix_ = test::unique_name();
  std::int64_t count_ = 0;
};

// Written in a circle over a file that exists already, which is the cheapest to sync.
class ByHand::SharedLog {
 public:
  explicit SharedLog(const Bank& bank) : file_(new_file(bank)) {
    file_->write(0, std::string(2 * circle, '\0'));
    file_->sync();
  }

  void force(const std::string& record) {
    std::unique_lock lock(mutex_);
    waiting_ += record;
    for (const std::uint64_t wanted = begun_ + 1; done_ < wanted;) {
      if (begun_ > done_) {
        synced_.wait(lock);
        continue;
      }
      ++begun_;
      const std::string records = std::exchange(waiting_, {});
      lock.unlock();
      file_->write(std::exchange(end_, (end_ + records.size()) % circle), records);
      file_->sync();
      lock.lock();
      ++done_;
      synced_.notify_all();
    }
  }

 private:
  static constexpr std::size_t circle = std::size_t{256} * 1024;

  const std::shared_ptr<base::File> file_;
  std::size_t end_ = 0;
  std::mutex mutex_;
  std::condition_variable synced_;
  std::string waiting_;
  std::uint64_t begun_ = 0;
  std::uint64_t done_ = 0;
};

// Whoever finds no group in flight commits all who wait.
class ByHand::Combiner {
 public:
  void transfer(Connections& own) {
    std::unique_lock lock(mutex_);
    waiting_.push_back(&own);
    for (const std::uint64_t wanted = begun_ + 1; done_ < wanted;) {
      if (begun_ > done_) {
        committed_.at(wanted % 2).wait(lock);
        continue;
      }
      ++begun_;
      if (shared_ == nullptr) shared_ = &own;
      const std::vector<Connections*> members = std::exchange(waiting_, {});
      base::unlocked(lock, [&] { shared_->in_one_flight(members, true); });
      ++done_;
      committed_.at((done_ + 1) % 2).notify_one();
      committed_.at(done_ % 2).notify_all();
    }
  }

 private:
  std::mutex mutex_;
  std::array<std::condition_variable, 2> committed_;  // for even and for odd groups
  std::vector<Connections*> waiting_;
  Connections* shared_ = nullptr;
  std::uint64_t begun_ = 0;
  std::uint64_t done_ = 0;
};

ByHand::ByHand(Bank& bank, int clients, const Load& load, std::optional<std::pair<unsigned, unsigned>> ports)
    : bank_(bank), clients_(clients) {
  const test::Database& postgres = bank[Engine::postgres];
  const test::Database& mysql = bank[Engine::mysql];
  for (const test::Database* database : {&postgres, &mysql})
    database->query("CREATE TABLE IF NOT EXISTS decisions (id VARCHAR(64) PRIMARY KEY)");
  for (int client = 1; client <= clients; ++client) {
    connections_.push_back(std::make_shared<Connections>(
        ports ? postgres.url_at(ports->first) : postgres.url(),
        ports ? mysql.url_at(ports->second) : mysql.url(), load.has_one_row ? 1 : client));
  }
}

std::unique_ptr<Team> ByHand::team(const std::function<void(Connections&)>& transfer) {
  return threads(clients_, [&](int client) -> Transfer {
    return [transfer, own = connections_.at(static_cast<std::size_t>(client - 1))] { transfer(*own); };
  });
}

std::unique_ptr<Team> ByHand::sequential() {
  return team([&bank = bank_](Connections& on) {
    if (!on.own_log) on.own_log = new_file(bank);
    const std::string id = on.new_id();
    on.postgres.query("BEGIN");
    on.mysql.query("XA START " + id);
    on.update();
    on.postgres.query("PREPARE TRANSACTION " + id);
    on.mysql.query("XA END " + id);
    on.mysql.query("XA PREPARE " + id);
    on.own_log->write(std::exchange(on.own_log_end, on.own_log_end + id.size()), id);
    on.own_log->sync();
    on.postgres.query("COMMIT PREPARED " + id);
    on.mysql.query("XA COMMIT " + id);
  });
}

std::unique_ptr<Team> ByHand::parallel() {
  return team([log = std::make_shared<SharedLog>(bank_)](Connections& on) {
    const std::string id = on.new_id();
    on.at_once("BEGIN", {"XA START " + id});
    on.update();
    on.at_once("PREPARE TRANSACTION " + id, {"XA END " + id, "XA PREPARE " + id});
    log->force(id);
    on.at_once("COMMIT PREPARED " + id, {"XA COMMIT " + id});
  });
}

std::unique_ptr<Team> ByHand::last_participant() {
  return team([](Connections& on) {
    const std::string id = on.new_id();
    on.at_once("BEGIN", {"XA START " + id});
    on.update();
    on.at_once("", {"XA END " + id, "XA PREPARE " + id});
    on.postgres.query("INSERT INTO decisions VALUES (" + id + "); COMMIT");
    on.mysql.query("XA COMMIT " + id);
  });
}

std::unique_ptr<Team> ByHand::logical_log() {
  return team([log = std::make_shared<SharedLog>(bank_)](Connections& on) {
    const std::string id = on.new_id();
    const std::string mark = "INSERT INTO decisions VALUES (" + id + ")";
    on.at_once("BEGIN", {"BEGIN"});
    on.update();
    log->force(id + on.debit() + on.credit());
    on.at_once(mark + "; COMMIT", {mark, "COMMIT"});
  });
}

std::unique_ptr<Team> ByHand::one_flight(bool together) {
  return team([together](Connections& on) { on.in_one_flight(std::array{&on}, together); });
}

std::unique_ptr<Team> ByHand::combined() {
  return team([combiner = std::make_shared<Combiner>()](Connections& on) { combiner->transfer(on); });
}

std::unique_ptr<Team> ByHand::autocommitted() {
  return team([](Connections& on) { on.update(); });
}

std::unique_ptr<Team> ByHand::not_atomic() {
  return team([](Connections& on) {
    on.postgres.query("BEGIN");
    on.mysql.query("BEGIN");
    on.update();
    on.postgres.query("COMMIT");
    on.mysql.query("COMMIT");
  });
}

}  // namespace flextx::bench
