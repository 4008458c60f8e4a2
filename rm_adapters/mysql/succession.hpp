#pragma once

#include <optional>
#include <string>

#include "rm_adapters/common/findings.hpp"
#include "rm_adapters/mysql/prepare_token.hpp"

namespace flextx::rm {
class OwnTable;
}

namespace flextx::rm::mysql {

// Tells whether a server has taken over from the one that prepared a branch, and whether it had received the
// prepare. Both follow from the GTIDs that it has applied.
//
// A MySQL GTID has the UUID of its server. One of MariaDB has only a server_id, which unrelated servers often
// share. So there a random number in a row of flextx_votes, which replication carries, names the history.
class Succession {
 public:
  Succession(Connection& connection, OwnTable& votes) : connection_(connection), votes_(votes) {}

  void forget_connection() {
    history_ = 0;
    before_ = {};
  }
  // On a new connection, outside a branch. If the server refuses, prepares have no position.
  void start();
  // Around an XA PREPARE. The second comes straight after its reply.
  void before_prepare();
  std::optional<Position> after_prepare();

  // Whether another server than the branch's own has had the prepare. Throws XAER_RMERR unless that server is
  // shown to be a successor which has applied all that it will ever get.
  bool has_received(const std::optional<Position>& position);

  Findings diagnose(bool may_write);

 private:
  struct Gtid {
    std::string source;
    std::uint64_t number = 0;
  };

  Gtid last_own();
  bool has_no_gap(const Position& position);
  std::optional<std::uint64_t> last_applied(const std::string& source);
  std::optional<std::uint64_t> reported_number();
  std::uint32_t read_history();
  void name_history();

  Connection& connection_;
  OwnTable& votes_;
  std::uint32_t history_ = 0;
  Gtid before_;
};

}  // namespace flextx::rm::mysql
