#include "tests/support/database.hpp"

#include <algorithm>
#include <iostream>
#include <sstream>

#include "rm_adapters/mysql/detached.hpp"
#include "rm_adapters/postgres/prepared.hpp"
#include "rm_adapters/sqlite/database.hpp"
#include "rm_adapters/sqlite/redo.hpp"

namespace flextx::test {
namespace {

// scheme://credentials@place/database?options
struct UrlParts {
  explicit UrlParts(const std::string& url) {
    const std::size_t authority = url.find("://") + 3;
    const std::size_t path = std::min(url.find('/', authority), url.size());
    const std::size_t host = url.find('@') < path ? url.find('@') + 1 : authority;
    scheme = url.substr(0, authority);
    credentials = url.substr(authority, host - authority);
    place = url.substr(host, path - host);
    options = url.substr(std::min(url.find('?'), url.size()));
  }

  std::string with_database(const std::string& name) const {
    return scheme + credentials + place + "/" + name + options;
  }

  std::string scheme, credentials, place, options;
};

void control_server(const char* action, Engine engine) {
  const Ran ran = run({required_variable("FLEXTX_TEST_SERVERS"), action, to_string(engine)});
  if (ran.status != 0) throw std::runtime_error(ran.errors);
}

}  // namespace

std::string server_url(Engine engine) {
  return required_variable(engine == Engine::postgres ? "FLEXTX_TEST_POSTGRES_URL" : "FLEXTX_TEST_MYSQL_URL");
}

bool is_mariadb() {
  static const bool answer =
      Client(Engine::mysql, server_url(Engine::mysql)).number("SELECT VERSION() LIKE '%MariaDB%'") == 1;
  return answer;
}

int server_version(Engine engine) {
  const Client client(engine, server_url(engine));
  if (engine == Engine::postgres) return static_cast<int>(client.number("SHOW server_version_num"));
  std::istringstream text(client.query("SELECT VERSION()").at(0).at(0));
  int version = 0;
  for (int part = 0, parts = 0; parts < 3 && text >> part; ++parts, text.ignore())
    version = (100 * version) + part;
  return version;
}

Ran run_client(Engine engine, const std::vector<std::string>& command, const std::string& input) {
  const Scratch scratch;
  std::vector<std::string> all{"sh",
                               "-c",
                               R"(exec "$@" <"$0")",
                               scratch.write("input", input),
                               required_variable("FLEXTX_TEST_SERVERS"),
                               "client",
                               to_string(engine)};
  all.insert(all.end(), command.begin(), command.end());
  return run(all);
}

void crash_server(Engine engine) { control_server("crash", engine); }
void start_server(Engine engine) { control_server("start", engine); }

Database::Database(Engine engine) : engine_(engine) {
  if (engine == Engine::sqlite) {
    url_ = "sqlite:" + (scratch_ / "data.db").string();
    query("PRAGMA journal_mode = wal");
    return;
  }
  Client(engine, server_url(engine)).query("CREATE DATABASE " + name_);
  url_ = UrlParts(server_url(engine)).with_database(name_);
  prepared_before_ = prepared();
}

Database::~Database() {
  if (engine_ == Engine::sqlite) return;
  try {
    const Client admin(engine_, server_url(engine_));
    if (engine_ == Engine::mysql) {
      const std::string connections =
          "SELECT id FROM information_schema.processlist WHERE db = '" + name_ + "'";
      for (const auto& row : admin.query(connections)) admin.succeeds("KILL " + row[0]);
      eventually([&] { return admin.query(connections).empty(); });
    }
    for (const xa::Xid& xid : prepared()) finish_by_hand(xid, false);
    admin.query("DROP DATABASE " + name_ + (engine_ == Engine::postgres ? " WITH (FORCE)" : ""));
  } catch (const std::exception& error) {
    std::cerr << "cannot drop " << name_ << ": " << error.what() << '\n';
  }
}

std::string Database::url_as(const std::string& user, const std::string& password) const {
  UrlParts parts(url_);
  parts.credentials = user + ":" + password + "@";
  return parts.with_database(name_);
}

std::string Database::url_at(unsigned port) const {
  UrlParts parts(url_);
  parts.place = "127.0.0.1:" + std::to_string(port);
  return parts.with_database(name_);
}

std::vector<xa::Xid> Database::prepared() const {
  std::vector<xa::Xid> xids;
  if (engine_ == Engine::sqlite) {
    const auto record = rm::sqlite::decode_redo(read_file(rm::sqlite::Address(url_).path + "-flextx"));
    if (record) xids.push_back(record->xid);
  } else if (engine_ == Engine::postgres) {
    for (const auto& row : query("SELECT gid FROM pg_prepared_xacts WHERE database = current_database()")) {
      if (const auto xid = rm::postgres::parse_gid(row[0])) xids.push_back(*xid);
    }
  } else {
    for (const auto& row : Client(engine_, server_url(engine_)).query("XA RECOVER")) {
      const std::size_t split = std::stoul(row[1]);
      xids.emplace_back(std::stol(row[0]), row[3].substr(0, split), row[3].substr(split));
    }
  }
  std::erase_if(xids, [&](const xa::Xid& xid) { return std::ranges::count(prepared_before_, xid) > 0; });
  return xids;
}

void Database::finish_by_hand(const xa::Xid& xid, bool commit) const {
  const std::string verb = commit ? "COMMIT" : "ROLLBACK";
  if (engine_ == Engine::postgres) {
    query(verb + " PREPARED '" + rm::postgres::to_gid(xid) + "'");
    return;
  }
  // The adapter's class, because it keeps away from the moment in which MariaDB loses such a command.
  rm::mysql::Connection connection(server_url(engine_), {});
  connection.open();
  rm::mysql::DetachedBranches(connection).finish(xid, commit ? rm::Ending::commit : rm::Ending::rollback);
}

}  // namespace flextx::test
