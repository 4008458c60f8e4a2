#include <flextx/flextx.h>

#include <condition_variable>
#include <mutex>

#include "base/file_system.hpp"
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
  Connections(Bank& bank, int account)
      : postgres(bank[Engine::postgres].connect()), mysql(bank[Engine::mysql].connect()), account_(account) {}

  std::string new_id() { return "'" + prefix_ + "_" + std::to_string(++count_) + "'"; }
  std::string debit() const { return Bank::deposit_sql(-1, account_); }
  std::string credit() const { return Bank::deposit_sql(1, account_); }

  void update() const {
    postgres.query(debit());
    mysql.query(credit());
  }

  // Sends all, and then reads the replies.
  void at_once(const std::string& to_postgres, std::initializer_list<std::string> to_mysql) const {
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

ByHand::ByHand(Bank& bank, int clients) : bank_(bank), clients_(clients) {
  for (const Engine engine : {Engine::postgres, Engine::mysql})
    bank[engine].query("CREATE TABLE decisions (id VARCHAR(64) PRIMARY KEY)");
}

std::unique_ptr<Team> ByHand::team(const std::function<void(Connections&)>& transfer) {
  return threads(clients_, [&](int account) -> Transfer {
    return [transfer, own = std::make_shared<Connections>(bank_, account)] { transfer(*own); };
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
