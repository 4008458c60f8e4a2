# An instrumented library cannot be linked by a plain program.
if(FLEXTX_SANITIZE)
  return()
endif()

pkg_check_modules(PQXX REQUIRED IMPORTED_TARGET libpqxx>=7.10)
find_library(SOCI_CORE soci_core REQUIRED)
find_library(SOCI_POSTGRESQL soci_postgresql REQUIRED)

flextx_suite(libraries)
target_link_libraries(flextx_libraries_tests PRIVATE PkgConfig::PQXX ${SOCI_POSTGRESQL} ${SOCI_CORE})
target_compile_definitions(flextx_libraries_tests PRIVATE FLEXTX_EXAMPLES="${PROJECT_BINARY_DIR}/examples")
add_dependencies(flextx_libraries_tests orders with_libpqxx with_soci with_sqlitecpp with_qt_sql with_ecpg)
