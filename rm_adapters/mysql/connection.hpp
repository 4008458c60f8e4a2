#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "rm_adapters/common/socket.hpp"
#include "rm_adapters/mysql/client_hook.hpp"
#include "rm_adapters/mysql/hosts.hpp"
#include "rm_adapters/mysql/wire.hpp"
#include "xa/code.hpp"
#include "xa/extension.hpp"

namespace flextx::rm::mysql {

struct Response {
  unsigned error = 0;
  std::string message;
  unsigned warnings = 0;
  std::int64_t count = 0;                      // of the rows that were changed
  std::vector<std::vector<std::string>> rows;  // NULL is empty
  std::string sqlstate;
  std::vector<std::string> columns;

  bool failed() const { return error != 0; }
  xa::DatabaseError cause() const { return {sqlstate, static_cast<int>(error)}; }
  std::string value(std::size_t column = 0) const { return rows.empty() ? "" : rows.front().at(column); }
};

// Empty unless that error says that another transaction was in the way.
std::optional<xa::Code> conflict_code(unsigned error);

// Names a connection for good: the server numbers them anew each time it starts.
struct ConnectionId {
  std::uint64_t server_start = 0;  // zero if the server does not tell
  std::uint64_t number = 0;
  std::uint64_t server = 0;  // a checksum that lasts across restarts, and differs on a replica
  // Names a lock that only this connection takes, and so proves whose it is. Zero if it has none.
  std::uint64_t token = 0;

  bool operator==(const ConnectionId&) const = default;
};

// A MySQL connection whose every wait is bounded. A lost one is closed, and thrown as XAER_RMFAIL.
class Connection final : private ClientHook {
 public:
  // What the application has done with the handle since watch().
  struct Observations {
    bool used = false;
    bool tried_reset = false;
    std::optional<Response> lock_failure;               // one that has a conflict_code()
    std::optional<std::string> deferred_start_failure;  // the connection was severed for it
    std::optional<std::string> refusal;                 // of a command that was too long to send
  };

  // What the replies have shown of a session variable since flextx set it, from the least to the most.
  enum class Setting { kept, unreported, changed };

  Connection(const std::string& url, const xa::Limits& limits);
  ~Connection();
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;

  MYSQL* handle() { return is_borrowed() ? borrowed_ : &handle_.mysql; }
  const xa::Limits& limits() const { return limits_; }
  Socket& socket() { return socket_; }
  const ConnectionId& id() const { return id_; }
  const std::string& url() const { return url_; }
  const Hosts& hosts() const { return hosts_; }
  bool has_several_hosts() const { return hosts_.are_several(); }
  // The one that was dialled last.
  std::size_t host() const { return host_; }
  const Address& address() const { return hosts_[host_]; }
  const std::string& database() const { return hosts_[0].database(); }
  const std::string& version() const { return version_; }
  bool is_mariadb() const { return version_.find("MariaDB") != std::string::npos; }
  bool is_hooked() const { return !is_borrowed() && handle_.is_hooked(); }
  bool has_binary_log() const { return has_binary_log_; }
  // Whether the server knows it by another number than the greeting gave, as behind a pooling proxy.
  bool is_proxied() const {
    return static_cast<std::uint32_t>(id_.number) != static_cast<std::uint32_t>(thread_id_);
  }
  // Where the tables of status variables are.
  std::string status_schema() const { return is_mariadb() ? "information_schema" : "performance_schema"; }
  // Throws XAER_INVAL if the server would drop the connection for a command of that size.
  void require_fits(std::size_t bytes) const;

  bool is_open() const { return open_; }
  // Whether the client library has put another connection in this one's place.
  bool was_replaced();
  // Whether the application has yet to read all of a result.
  bool is_busy() const;
  // Also ends the previous connection on the server, which may hold locks or a prepared branch.
  void open();
  // Only connects, to that host whatever its role.
  void dial(std::size_t host);
  // With several hosts: whether there has been a sign that the primary is now another. Does no I/O.
  bool may_be_demoted() const;
  // With several hosts, closes a connection to a server that is the primary no more, and throws XAER_RMFAIL.
  void leave_if_demoted();
  // Instead of open(): works on the application's connection, without the client hook, and changes none of
  // its settings. Throws XAER_INVAL if it cannot take a branch now.
  void borrow(MYSQL* connection);
  bool is_borrowed() const { return borrowed_ != nullptr; }
  // Lets go of that connection. It stays open unless a branch or a reply is left on it.
  void give_back() noexcept;
  // The server, and the database if the URL names one.
  std::string identity();
  // Whether the application may have set something since open(). It is kept only under
  // xa::Reset::after_change.
  bool has_state() const { return has_state_; }
  void note_statement(std::string_view sql);
  // Sets anew what open() set, if the application has reset it.
  void restore_settings(bool is_handed_out);
  void close() noexcept;
  // Severs the connection. What is returned ends it on the server, which may be too busy to notice.
  std::function<void()> interrupt();
  // Ends another connection. False if it was gone already, or is not proved to be ours.
  bool evict(const ConnectionId& other);
  // Those of them that are not proved to be still there.
  std::vector<ConnectionId> absent_among(const std::vector<ConnectionId>& others);

  // Starts the observations, and the guard.
  void watch();
  // While it is guarded, the application cannot reset the connection, nor the library replace it. Either
  // would drop the branch, and let what follows autocommit.
  void guard(bool on) { guarded_ = on; }
  bool is_guarded() const { return guarded_; }
  const Observations& observations();
  void revise(Observations observations) { seen_ = std::move(observations); }
  // Before the library is called directly. Connector/C takes an error that another user of OpenSSL has left
  // on this thread for one of its own, and drops the connection.
  void clear_tls_errors() const;

  // For BulkInsertGuard. The first turns unique_checks on, and has the server report each change to it.
  void keep_unique_checks();
  Setting unique_checks() const { return unique_checks_; }
  // Makes the server report the changes that it has yet to.
  void fetch_changes();
  // Runs a statement for which sets_unique_checks() holds, and undoes whatever it does to unique_checks.
  void overrule_unique_checks(const std::function<void()>& run);

  // A deferred start is commands that leave in one packet with the application's next, which saves a round
  // trip. Should it fail, that next command must not commit by itself. So autocommit is turned off for as
  // long as the application uses the connection in branches only.
  void turn_autocommit_off();
  void restore_autocommit();
  bool can_defer_start() const;
  void defer_start(std::vector<std::string> commands) { pipeline_.defer_start(std::move(commands)); }
  void defer_insert(std::string sql) { pipeline_.defer_insert(is_plain_ ? std::move(sql) : ""); }
  std::optional<std::int64_t> take_deferred_insert() { return pipeline_.take_insert(); }
  // The next command, although its text is not seen here, only reads or changes rows.
  void vouch(bool for_next) { is_vouched_for_ = for_next; }
  // True if it had not been sent.
  bool withdraw_deferred_start() { return !pipeline_.take_start().empty(); }

  // Several commands may be sent before the first is answered. A short one can leave with the next.
  void send(std::string_view sql, bool with_next = false);
  Response receive();
  Response exchange(const std::string& sql);
  // Throws an error as XAER_RMERR.
  Response query(const std::string& sql);
  // The value of an expression. Closes the connection if the reply is one to an earlier command.
  std::string ask_in_step(const std::string& expression);
  // Like query(), but the statement belongs to the branch if there is one, and else commits by itself.
  Response work(const std::string& sql);

  // For the application's statements in a branch, if they return no rows. The first sends such commands
  // together, and takes a guess at the size of their replies. The second waits for one reply, for as long as
  // that takes, and leaves it in the handle.
  bool can_pipeline_work() { return is_hooked() && handle()->net.compress == 0; }
  void send_work(std::span<const std::string> commands, std::size_t reply_bytes, bool with_next);
  void receive_work();

 private:
  void attach();
  Response ask_about_self();
  void identify(const Response& self);
  void run_on_connect();
  void stop_borrowing();
  std::string lock_limits() const;
  void take_token();
  bool take_lock(std::uint64_t token);
  bool before_command(Command command) override;
  std::string too_long(std::size_t bytes) const;
  void refuse(std::size_t bytes);
  void before_read() override;
  bool transmit(std::string_view sql, bool with_next);
  void after_read() override;
  void note_error();
  void note_unhooked_use();
  void note_changes();
  void forbid_reconnect();
  void expect_reply();
  void read_work();
  Response read(base::Instant deadline);
  Response describe_last_reply();
  [[noreturn]] void lose(const std::string& reason);

  const std::string url_;
  const Hosts hosts_;
  const xa::Limits limits_;
  HookedHandle handle_{{}, this, false};
  MYSQL* borrowed_ = nullptr;
  bool could_reconnect_ = false;  // the borrowed one, when it came
  Socket socket_;
  std::size_t host_ = 0;
  bool open_ = false;
  bool was_refused_ = false;  // a write, as by a read-only server
  bool has_state_ = false;
  unsigned long thread_id_ = 0;
  bool had_hook_ = false;
  bool is_plain_ = false;
  bool is_vouched_for_ = false;
  bool awaits_own_statement_ = false;
  ConnectionId id_;
  std::string version_;
  std::size_t packet_limit_ = SIZE_MAX;
  bool has_binary_log_ = false;
  bool uses_tls_ = false;

  bool own_command_ = false;
  bool guarded_ = false;
  bool lost_settings_ = false;
  Setting unique_checks_ = Setting::kept;
  bool awaits_set_ = false;    // the application's, for which sets_unique_checks() holds
  bool used_outside_ = false;  // a branch, since the last one began
  bool is_autocommit_off_ = false;
  std::size_t unread_ = 0;
  bool next_may_be_buffered_ = false;
  std::size_t unanswered_start_ = 0;  // commands, which have left with send_work()
  std::size_t work_bytes_ = 0;        // the size of those replies, until the first is read
  std::uint64_t marks_ = 0;
  std::deque<Response> read_early_;
  Observations seen_;
  wire::Pipeline pipeline_{socket_, limits_.server_wait, seen_.deferred_start_failure};
};

}  // namespace flextx::rm::mysql
