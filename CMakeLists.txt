cmake_minimum_required(VERSION 3.25)
project(flextx VERSION 1.0.0 DESCRIPTION "X/Open TX/XA transaction manager" LANGUAGES C CXX)

option(FLEXTX_TESTS "Build the tests and the benchmark" OFF)
option(FLEXTX_WERROR "Treat compiler warnings as errors" OFF)
option(FLEXTX_UNITY "Compile each folder as one file, which halves a whole build" ON)
option(FLEXTX_WITH_POSTGRES "Build the adapter for PostgreSQL" ON)
option(FLEXTX_WITH_MYSQL "Build the adapter for MySQL and MariaDB" ON)
option(FLEXTX_WITH_SQLITE "Build the adapter for SQLite" ON)
option(FLEXTX_INSTALL "Generate install rules" ${PROJECT_IS_TOP_LEVEL})
set(FLEXTX_MYSQL_CLIENT libmariadb mysqlclient CACHE STRING "The first of these that pkg-config finds is used")
set(FLEXTX_SANITIZE "" CACHE STRING "Build with a sanitizer: address, thread, or fuzzer with Clang")

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()

set(flextx_adapter_names "")
foreach(name IN ITEMS postgres mysql sqlite)
  string(TOUPPER ${name} upper)
  if(FLEXTX_WITH_${upper})
    list(APPEND flextx_adapter_names ${name})
  endif()
endforeach()
string(COMPARE EQUAL "${flextx_adapter_names}" "postgres;mysql;sqlite" flextx_has_all_adapters)
if(FLEXTX_TESTS AND NOT flextx_has_all_adapters)
  message(FATAL_ERROR "The tests need all three adapters")
endif()

include(GNUInstallDirs)
include(cmake/Dependencies.cmake)
include(cmake/Compiler.cmake)

# The folders of the headers that are installed. An XA switch needs only the first list.
set(flextx_xa_headers ${PROJECT_SOURCE_DIR}/base/include ${PROJECT_SOURCE_DIR}/xa/include)
set(flextx_public_headers ${flextx_xa_headers}
  ${PROJECT_SOURCE_DIR}/sql/include ${PROJECT_SOURCE_DIR}/tm/include ${PROJECT_SOURCE_DIR}/tx_api/include
  ${PROJECT_BINARY_DIR}/include)
configure_file(cmake/config.h.in include/flextx/config.h)

add_subdirectory(base)
add_subdirectory(sql)
add_subdirectory(xa)
add_subdirectory(rm_adapters)
add_subdirectory(tm)
add_subdirectory(tx_api)
add_subdirectory(cli)

if(PROJECT_IS_TOP_LEVEL)
  add_custom_target(flextx_product DEPENDS flextx flextx_parts flextx_cli)
  if(flextx_has_all_adapters)
    add_subdirectory(examples)
    add_dependencies(flextx_product flextx_examples)
  endif()
endif()

if(FLEXTX_INSTALL)
  include(cmake/Install.cmake)
endif()

if(FLEXTX_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
