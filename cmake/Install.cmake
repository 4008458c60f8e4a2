include(CMakePackageConfigHelpers)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/flextx)

install(TARGETS flextx_cli)
list(TRANSFORM flextx_public_headers APPEND / OUTPUT_VARIABLE header_folders)
install(DIRECTORY ${header_folders} TYPE INCLUDE)

write_basic_package_version_file(flextxConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
configure_file(cmake/flextxConfig.cmake.in flextxConfig.cmake @ONLY)
install(FILES cmake/Clients.cmake ${PROJECT_BINARY_DIR}/flextxConfig.cmake
              ${PROJECT_BINARY_DIR}/flextxConfigVersion.cmake DESTINATION ${package_dir})

# A .pc file locates everything from its own place, so the prefix can be chosen at install time, or moved.
file(RELATIVE_PATH pc_includedir ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_FULL_INCLUDEDIR})

# flextx_install(NAME PC_REQUIRES TARGET...): the library libNAME, with files of its own for CMake and pkg-config.
function(flextx_install pc_name pc_requires)
  install(TARGETS ${ARGN} EXPORT ${pc_name} INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
  install(EXPORT ${pc_name} NAMESPACE flextx:: FILE ${pc_name}Targets.cmake DESTINATION ${package_dir})
  configure_file(cmake/flextx.pc.in ${pc_name}.pc @ONLY)
  install(FILES ${PROJECT_BINARY_DIR}/${pc_name}.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
endfunction()

set(module_of_postgres libpq)
set(module_of_mysql ${FLEXTX_MYSQL_MODULE_NAME})
set(module_of_sqlite sqlite3)
set(modules "")
flextx_install(flextx-core "" flextx_core)
foreach(name IN LISTS flextx_adapter_names)
  flextx_install(flextx-${name} "flextx-core ${module_of_${name}}" flextx_${name})
  string(APPEND modules " ${module_of_${name}}")
endforeach()
string(STRIP "${modules}" modules)
flextx_install(flextx "${modules}" flextx flextx_c)

install(FILES packaging/flextx.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES packaging/flextx@.service DESTINATION lib/systemd/system)
install(FILES packaging/flextx-alerts.yml DESTINATION ${CMAKE_INSTALL_DATADIR}/flextx)
install(FILES README.md TYPE DOC)
install(DIRECTORY docs examples TYPE DOC USE_SOURCE_PERMISSIONS)

if(PROJECT_IS_TOP_LEVEL)
  set(CPACK_GENERATOR DEB)
  set(CPACK_PACKAGE_DIRECTORY ${PROJECT_BINARY_DIR}/package)
  set(CPACK_PACKAGE_CONTACT "The flextx project")
  set(CPACK_STRIP_FILES ON)
  set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
  set(CPACK_DEBIAN_PACKAGE_SECTION database)
  set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
      "Commits work on PostgreSQL, MySQL, SQLite and other XA resources as one.\nThe library, its headers, and the flextx program with its recovery daemon.")
  set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
  set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
  set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")
  # Only programs that are built against it need these.
  set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "libpq-dev, libmariadb-dev, libsqlite3-dev, pkg-config")
  include(CPack)
endif()
