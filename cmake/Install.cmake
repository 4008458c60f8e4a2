include(CMakePackageConfigHelpers)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/flextx)

install(TARGETS flextx EXPORT flextx INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(TARGETS flextx_cli)
install(DIRECTORY xa/include/ tm/include/ tx_api/include/ TYPE INCLUDE)

install(EXPORT flextx NAMESPACE flextx:: FILE flextxTargets.cmake DESTINATION ${package_dir})
write_basic_package_version_file(flextxConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES cmake/flextxConfig.cmake cmake/Clients.cmake ${PROJECT_BINARY_DIR}/flextxConfigVersion.cmake
        DESTINATION ${package_dir})

# flextx.pc locates everything from its own place, so the prefix can be chosen at install time, or moved.
file(RELATIVE_PATH pc_includedir ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(cmake/flextx.pc.in flextx.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/flextx.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
