#include "rm_adapters/postgres/handle.hpp"

#include <algorithm>
#include <array>

#include "rm_adapters/common/socket.hpp"
#include "rm_adapters/common/sql_session.hpp"
#include "rm_adapters/common/url.hpp"
#include "xa/code.hpp"

namespace flextx::rm::postgres {
namespace {

using Options = std::unique_ptr<PQconninfoOption, decltype(&PQconninfoFree)>;

constexpr std::size_t longest_password = 16384;  // a cloud's token takes a few thousand bytes
constexpr base::Duration time_for_first_word = std::chrono::seconds(1);
constexpr const char* encoding_cure =
    "percent-encode spaces and any of @ : / ? # % in the user name and password";

// libpq quotes the URL in most of its complaints. Only those that quote an option's name are safe to show.
std::string safe_complaint(const char* complaint) {
  const std::string text = one_line(complaint != nullptr ? complaint : "out of memory");
  if (text.starts_with("invalid URI query parameter")) return text + "; use libpq's names for the options";
  return "the URL is malformed (" + text.substr(0, text.find_first_of(":\"")) + "); " + encoding_cure;
}

void check_url(const std::string& url) {
  char* complaint = nullptr;
  const Options options(PQconninfoParse(url.c_str(), &complaint), PQconninfoFree);
  const std::unique_ptr<char, decltype(&PQfreemem)> owner(complaint, PQfreemem);
  if (!options) bad_url(safe_complaint(complaint));
  for (const PQconninfoOption* option = options.get(); option->keyword != nullptr; ++option) {
    const std::string_view key = option->keyword;
    const std::string_view value = option->val != nullptr ? option->val : "";
    // Here lands the rest of a password that was not encoded, and from here it would reach a message.
    if (key == "host" && value.find('@', 1) != std::string_view::npos && !value.starts_with('/')) {
      bad_url(std::string("the URL has an @ in its host; ").append(encoding_cure));
    }
    if (key == "port" && value.find_first_not_of("0123456789,") != std::string_view::npos) {
      bad_url(std::string("the URL's port is not a number; correct it, or ").append(encoding_cure));
    }
  }
}

// As libpq has it from the URL, a service or the environment. Empty if it has none.
std::string option_of(PGconn* connection, std::string_view keyword) {
  const Options options(PQconninfo(connection), PQconninfoFree);
  if (!options) throw std::bad_alloc();
  const PQconninfoOption* option = options.get();
  while (option->keyword != nullptr && option->keyword != keyword) ++option;
  return option->keyword != nullptr && option->val != nullptr ? option->val : "";
}

bool has_password_from_file(PGconn* connection) {
  return PQstatus(connection) != CONNECTION_BAD && *PQpass(connection) != '\0' &&
         option_of(connection, "password").empty();
}

void move_first_to_end(std::string& list) {
  if (const std::size_t comma = list.find(','); comma != std::string::npos)
    list = list.substr(comma + 1) + "," + list.substr(0, comma);
}

// libpq shows the file's password for one host only, so each is put first in turn. It reads the file before
// it refuses the sslmode, and so connects to none.
bool is_password_of_all_hosts(const std::string& url, PGconn* connection) {
  std::array lists{option_of(connection, "host"), option_of(connection, "hostaddr"),
                   option_of(connection, "port")};
  const auto commas = std::max(std::ranges::count(lists[0], ','), std::ranges::count(lists[1], ','));
  for (std::ptrdiff_t turn = 0; commas > 0 && turn <= commas; ++turn) {
    const std::array<const char*, 6> keys{"dbname", "host", "hostaddr", "port", "sslmode", nullptr};
    const std::array<const char*, 6> values{url.c_str(),      lists[0].c_str(), lists[1].c_str(),
                                            lists[2].c_str(), "none",           nullptr};
    const std::unique_ptr<PGconn, decltype(&PQfinish)> probe(
        PQconnectStartParams(keys.data(), values.data(), 1), PQfinish);
    if (!probe) throw std::bad_alloc();
    if (std::string_view(PQpass(probe.get())) != PQpass(connection)) return false;
    std::ranges::for_each(lists, move_first_to_end);
  }
  return true;
}

// `room` is what PQpass() gave while the connection had a password of the greatest length.
void overwrite_password(PGconn* connection, char* room, std::string_view password) {
  if (password.size() > longest_password)
    throw xa::Failure(xa::Code::rm_failed, "the password exceeds 16 KiB; correct it");
  if (PQpass(connection) == room) *std::ranges::copy(password, room).out = '\0';
}

void require_connected(const PGconn* connection) {
  if (PQstatus(connection) != CONNECTION_OK)
    throw xa::Failure(xa::Code::rm_failed, one_line(PQerrorMessage(connection)));
}

}  // namespace

Handle::Handle(std::string url, const xa::Limits& limits, Monitor& monitor, Notices& notices)
    : url_(std::move(url)),
      patience_(limits.server_wait),
      password_(limits.password),
      monitor_(monitor),
      notices_(notices) {
  check_url(url_);
}

void Handle::borrow(PGconn* connection) {
  const auto require = [](bool holds, const char* otherwise) {
    if (!holds) throw xa::Failure(xa::Code::invalid, otherwise);
  };
  require(PQstatus(connection) == CONNECTION_OK, closed_connection);
  require(PQtransactionStatus(connection) == PQTRANS_IDLE,
          "a transaction or a command is open on the connection; finish it first");
  require(PQisnonblocking(connection) == 0 && PQpipelineStatus(connection) == PQ_PIPELINE_OFF,
          "the connection is in non-blocking or pipeline mode; leave that mode first");
  require(monitor_.attach(connection), "the connection is one of flextx's own, or is enlisted already");
  is_borrowed_ = true;
}

void Handle::stop_borrowing() {
  if (std::exchange(is_borrowed_, false)) monitor_.detach();
}

void Handle::connect() {
  stop_borrowing();
  if (!connection_) {
    connection_ = connect_first();
    return;
  }
  monitor_.stop();
  if (password_) overwrite_password(get(), password_room_, password_());
  PQreset(get());
  renew_password(get());
  monitor_.take_reset();
  require_connected(get());
}

// libpq reads the password file only as it makes a PGconn, and has no call that changes the password later.
// So one whose password can change is made with room for any password, which PQpass() lets us write to.
// That password serves every host, so hosts with different ones are left to libpq.
Handle::Owner Handle::connect_first() {
  Owner connection = password_ ? Owner() : start(nullptr);
  password_room_ = nullptr;
  if (password_ ||
      (has_password_from_file(connection.get()) && is_password_of_all_hosts(url_, connection.get()))) {
    const std::string password = password_ ? password_() : PQpass(connection.get());
    connection.reset();
    connection = start(std::string(longest_password, '*').c_str());
    if (PQstatus(connection.get()) == CONNECTION_BAD) require_connected(connection.get());
    if (std::string_view(PQpass(connection.get())).size() == longest_password)
      password_room_ = PQpass(connection.get());
    overwrite_password(connection.get(), password_room_, password);
  }
  notices_.attach(connection.get());
  complete(connection.get());
  renew_password(connection.get());
  require_connected(connection.get());
  monitor_.attach(connection.get());
  return connection;
}

// After a refusal, a new PGconn finds the file's present entry for whichever host takes connections now.
void Handle::renew_password(PGconn* connection) const {
  if (password_ || password_room_ == nullptr || PQstatus(connection) == CONNECTION_OK ||
      PQconnectionUsedPassword(connection) == 0)
    return;
  Owner fresh = start(nullptr);
  PQsetNoticeProcessor(fresh.get(), [](void*, const char*) {}, nullptr);
  complete(fresh.get());
  if (PQstatus(fresh.get()) != CONNECTION_OK) return;
  overwrite_password(connection, password_room_, PQpass(fresh.get()));
  fresh.reset();
  PQreset(connection);
}

Handle::Owner Handle::start(const char* password) const {
  // Whatever the URL says overrides the defaults that come before it.
  const std::string seconds = std::to_string(std::chrono::ceil<std::chrono::seconds>(patience_).count());
  const std::array<const char*, 6> keys{"connect_timeout", "client_encoding", "fallback_application_name",
                                        "dbname",          "password",        nullptr};
  const std::array<const char*, 6> values{seconds.c_str(), "UTF8", "flextx", url_.c_str(), password, nullptr};
  Owner connection(PQconnectStartParams(keys.data(), values.data(), 1));
  if (!connection) throw std::bad_alloc();
  return connection;
}

// A connection is made in steps because a server may warn as it starts a session, and the blocking call
// leaves no chance to set a receiver. But only a blocking call goes on to the next host when one is silent.
void Handle::complete(PGconn* connection) const {
  base::Instant deadline = base::deadline_in(std::min(patience_, time_for_first_word));
  const base::Instant last_deadline = base::deadline_in(patience_);
  PostgresPollingStatusType need = PGRES_POLLING_WRITING;
  while (need != PGRES_POLLING_OK && need != PGRES_POLLING_FAILED && PQstatus(connection) != CONNECTION_BAD) {
    const bool reads = need == PGRES_POLLING_READING;
    if (!wait_for(PQsocket(connection), reads ? POLLIN : POLLOUT, deadline)) return PQreset(connection);
    need = PQconnectPoll(connection);
    if (reads) deadline = last_deadline;
    if (PQstatus(connection) == CONNECTION_STARTED)  // with the next host
      deadline = base::deadline_in(std::min(patience_, time_for_first_word));
  }
}

}  // namespace flextx::rm::postgres
