# An instrumented library cannot be linked by a plain program.
if(NOT FLEXTX_SANITIZE)
  flextx_suite(package)
  target_compile_definitions(flextx_package_tests PRIVATE
    FLEXTX_BUILD_DIR="${PROJECT_BINARY_DIR}" FLEXTX_CMAKE="${CMAKE_COMMAND}" FLEXTX_LIBDIR="${CMAKE_INSTALL_LIBDIR}")
  add_dependencies(flextx_package_tests flextx_product)
endif()
