add_library(flextx_adapters STATIC
  common/branch_table.cpp
  common/entry_points.cpp common/log_tables.cpp common/own_table.cpp common/resource_manager.cpp
  common/socket.cpp common/step_table.cpp common/url.cpp
  mysql/address.cpp mysql/checks.cpp mysql/connection.cpp mysql/detached.cpp mysql/log_tables.cpp
  mysql/session.cpp mysql/statement.cpp mysql/tap.cpp mysql/wire.cpp
  postgres/bindings.cpp postgres/checks.cpp postgres/connection.cpp postgres/gid.cpp postgres/log_tables.cpp
  postgres/monitor.cpp postgres/routines.cpp postgres/session.cpp postgres/statement.cpp
  sqlite/address.cpp sqlite/checks.cpp sqlite/database.cpp sqlite/detached.cpp
  sqlite/guard.cpp sqlite/log_tables.cpp sqlite/marker.cpp sqlite/recorder.cpp sqlite/redo.cpp
  sqlite/redo_file.cpp sqlite/replay.cpp sqlite/session.cpp sqlite/table.cpp)
target_compile_definitions(flextx_adapters PRIVATE SQLITE_ENABLE_PREUPDATE_HOOK)
target_link_libraries(flextx_adapters
  PUBLIC flextx_xa PkgConfig::FLEXTX_POSTGRES PkgConfig::FLEXTX_MYSQL PkgConfig::FLEXTX_SQLITE
  PRIVATE Boost::url OpenSSL::Crypto)
flextx_precompile(flextx_adapters)
