include(${CMAKE_CURRENT_LIST_DIR}/Clients.cmake)

find_package(Threads REQUIRED)
find_package(OpenSSL REQUIRED COMPONENTS Crypto SSL)
find_package(tomlplusplus 3.3 REQUIRED)
find_package(Boost 1.81 CONFIG REQUIRED COMPONENTS url json program_options)

include(CheckLibraryExists)
check_library_exists(sqlite3 sqlite3_preupdate_hook "${FLEXTX_SQLITE_LIBDIR}" FLEXTX_HAVE_PREUPDATE_HOOK)
if(NOT FLEXTX_HAVE_PREUPDATE_HOOK)
  message(FATAL_ERROR "flextx needs an SQLite built with SQLITE_ENABLE_PREUPDATE_HOOK")
endif()
