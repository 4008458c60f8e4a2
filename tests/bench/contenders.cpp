#include "tests/bench/contenders.hpp"

#include <flextx/flextx.h>

#include "base/file_system.hpp"

namespace flextx::bench {
namespace {

using test::Bank;
using test::Client;
using test::Engine;

struct Connections {
  Client postgres;
  Client mysql;
  int account;

  void update_postgres() const { postgres.query(Bank::deposit_sql(-1, account)); }
  void update_mysql() const { mysql.query(Bank::deposit_sql(1, account)); }
};

Connections plain_connections(Bank& bank, int account) {
  return {bank[Engine::postgres].connect(), bank[Engine::mysql].connect(), account};
}

void require_ok(int result) {
  if (result != TX_OK) throw std::runtime_error(flextx_last_error());
}

}  // namespace

Transfer through_tx(Bank& /*bank*/, int account) {
  require_ok(tx_open());  // the end of the thread closes
  return [on = Connections{Client::enlisted(Engine::postgres), Client::enlisted(Engine::mysql), account}] {
    require_ok(tx_begin());
    on.update_postgres();
    on.update_mysql();
    require_ok(tx_commit());
  };
}

Transfer by_hand(Bank& bank, int account) {
  const std::string prefix = test::unique_name();
  const std::shared_ptr<base::File> log =
      base::system_files().open_or_create(bank.scratch() / prefix, bank.scratch().path());
  return [on = plain_connections(bank, account), prefix, log, count = 0, end = std::size_t{0}]() mutable {
    const std::string id = "'" + prefix + "_" + std::to_string(++count) + "'";
    on.postgres.query("BEGIN");
    on.mysql.query("XA START " + id);
    on.update_postgres();
    on.update_mysql();
    on.postgres.query("PREPARE TRANSACTION " + id);
    on.mysql.query("XA END " + id);
    on.mysql.query("XA PREPARE " + id);
    log->write(std::exchange(end, end + id.size()), id);
    log->sync();
    on.postgres.query("COMMIT PREPARED " + id);
    on.mysql.query("XA COMMIT " + id);
  };
}

Transfer not_atomic(Bank& bank, int account) {
  return [on = plain_connections(bank, account)] {
    on.postgres.query("BEGIN");
    on.mysql.query("BEGIN");
    on.update_postgres();
    on.update_mysql();
    on.postgres.query("COMMIT");
    on.mysql.query("COMMIT");
  };
}

}  // namespace flextx::bench
