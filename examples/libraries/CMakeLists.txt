# Each recipe is built if its library is installed. This file is also a project by itself, for an installed flextx.
if(NOT TARGET flextx::core)
  cmake_minimum_required(VERSION 3.25)
  project(recipes C CXX)
  find_package(flextx REQUIRED)
endif()

find_package(PkgConfig REQUIRED)
pkg_check_modules(PQXX QUIET IMPORTED_TARGET libpqxx>=7.7.1)
pkg_check_modules(QT_SQL QUIET IMPORTED_TARGET Qt6Sql)
pkg_check_modules(ECPG QUIET IMPORTED_TARGET libecpg)
find_program(ECPG_PROGRAM ecpg)
find_library(SOCI_CORE soci_core)
find_library(SOCI_POSTGRESQL soci_postgresql)
find_library(SQLITECPP SQLiteCpp)

if(PQXX_FOUND)
  add_executable(with_libpqxx libpqxx.cpp)
  target_link_libraries(with_libpqxx PRIVATE flextx::flextx PkgConfig::PQXX)
endif()

if(SOCI_CORE AND SOCI_POSTGRESQL)
  add_executable(with_soci soci.cpp)
  target_link_libraries(with_soci PRIVATE flextx::flextx ${SOCI_POSTGRESQL} ${SOCI_CORE})
endif()

if(SQLITECPP)
  add_executable(with_sqlitecpp sqlitecpp.cpp)
  target_link_libraries(with_sqlitecpp PRIVATE ${SQLITECPP} flextx::flextx)
endif()

if(QT_SQL_FOUND)
  add_executable(with_qt_sql qt_sql.cpp)
  target_link_libraries(with_qt_sql PRIVATE flextx::flextx PkgConfig::QT_SQL)
endif()

if(ECPG_FOUND AND ECPG_PROGRAM)
  add_custom_command(OUTPUT ecpg.c DEPENDS ecpg.pgc
    COMMAND ${ECPG_PROGRAM} -o ecpg.c ${CMAKE_CURRENT_SOURCE_DIR}/ecpg.pgc)
  add_executable(with_ecpg ecpg.c)
  target_link_libraries(with_ecpg PRIVATE flextx::flextx PkgConfig::ECPG)
endif()
