#include "tests/support/client.hpp"

#include <flextx/flextx.h>

#include "rm_adapters/mysql/address.hpp"
#include "rm_adapters/sqlite/database.hpp"

namespace flextx::test {
namespace {

constexpr std::chrono::seconds patience(30);

std::shared_ptr<void> connect_postgres(const std::string& url) {
  std::shared_ptr<PGconn> handle(PQconnectdb(url.c_str()), PQfinish);
  if (PQstatus(handle.get()) != CONNECTION_OK) throw std::runtime_error(PQerrorMessage(handle.get()));
  PQsetNoticeProcessor(handle.get(), [](void*, const char*) {}, nullptr);
  return handle;
}

std::shared_ptr<void> connect_mysql(const std::string& url) {
  std::shared_ptr<MYSQL> handle(mysql_init(nullptr), mysql_close);
  rm::mysql::Address(url).connect(handle.get(), {.server_wait = patience});
  return handle;
}

std::shared_ptr<void> connect_sqlite(const std::string& url) {
  // The adapter's class, because it is safe in the child of a fork.
  const auto database = std::make_shared<rm::sqlite::Database>(rm::sqlite::Address(url).path, patience);
  return {database, database->handle()};
}

Rows query_postgres(PGconn* handle, const std::string& sql) {
  const std::shared_ptr<PGresult> result(PQexec(handle, sql.c_str()), PQclear);
  if (PQresultStatus(result.get()) == PGRES_FATAL_ERROR) throw std::runtime_error(PQerrorMessage(handle));
  Rows rows;
  for (int row = 0; row < PQntuples(result.get()); ++row) {
    auto& values = rows.emplace_back();
    for (int column = 0; column < PQnfields(result.get()); ++column)
      values.emplace_back(PQgetvalue(result.get(), row, column));
  }
  return rows;
}

Rows query_mysql(MYSQL* handle, const std::string& sql) {
  if (mysql_real_query(handle, sql.data(), sql.size()) != 0) throw std::runtime_error(mysql_error(handle));
  const std::shared_ptr<MYSQL_RES> result(mysql_store_result(handle), mysql_free_result);
  if (mysql_errno(handle) != 0) throw std::runtime_error(mysql_error(handle));
  Rows rows;
  while (MYSQL_ROW row = result ? mysql_fetch_row(result.get()) : nullptr) {
    const unsigned long* const lengths = mysql_fetch_lengths(result.get());
    auto& values = rows.emplace_back();
    for (unsigned i = 0; i < mysql_num_fields(result.get()); ++i)
      values.emplace_back(row[i] != nullptr ? row[i] : "", lengths[i]);
  }
  return rows;
}

Rows query_sqlite(sqlite3* handle, const std::string& sql) {
  Rows rows;
  const auto collect = [](void* target, int count, char** row, char**) {
    auto& values = static_cast<Rows*>(target)->emplace_back();
    for (int i = 0; i < count; ++i) values.emplace_back(row[i] != nullptr ? row[i] : "");
    return 0;
  };
  char* message = nullptr;
  const int status = sqlite3_exec(handle, sql.c_str(), collect, &rows, &message);
  const std::shared_ptr<char> owner(message, sqlite3_free);
  if (status != SQLITE_OK) throw std::runtime_error(message != nullptr ? message : sqlite3_errstr(status));
  return rows;
}

}  // namespace

std::string to_string(Engine engine) {
  if (engine == Engine::postgres) return "postgres";
  return engine == Engine::mysql ? "mysql" : "sqlite";
}

Client::Client(Engine engine, const std::string& url) : engine_(engine) {
  switch (engine) {
    case Engine::postgres: handle_ = connect_postgres(url); break;
    case Engine::mysql: handle_ = connect_mysql(url); break;
    case Engine::sqlite: handle_ = connect_sqlite(url); break;
  }
}

Client::Client(Engine engine, void* handle) : engine_(engine), handle_(handle, [](void*) {}) {
  if (handle == nullptr) throw std::runtime_error(flextx_last_error());
}

Client Client::enlisted(Engine engine, const std::string& resource) {
  const std::string name = resource.empty() ? to_string(engine) : resource;
  if (engine == Engine::postgres) return {engine, flextx_postgres(name.c_str())};
  if (engine == Engine::mysql) return {engine, flextx_mysql(name.c_str())};
  return {engine, flextx_sqlite(name.c_str())};
}

int Client::socket() const {
  if (engine_ == Engine::postgres) return PQsocket(static_cast<PGconn*>(handle()));
#ifdef MARIADB_PACKAGE_VERSION_ID
  return mysql_get_socket(static_cast<MYSQL*>(handle()));
#else
  return static_cast<MYSQL*>(handle())->net.fd;
#endif
}

Rows Client::query(const std::string& sql) const {
  if (engine_ == Engine::postgres) return query_postgres(static_cast<PGconn*>(handle()), sql);
  if (engine_ == Engine::mysql) return query_mysql(static_cast<MYSQL*>(handle()), sql);
  return query_sqlite(static_cast<sqlite3*>(handle()), sql);
}

bool Client::succeeds(const std::string& sql) const {
  try {
    query(sql);
    return true;
  } catch (const std::runtime_error&) {
    return false;
  }
}

}  // namespace flextx::test
