# An instrumented library cannot be linked by a plain program.
if(NOT FLEXTX_SANITIZE)
  flextx_suite(docs)
  target_compile_definitions(flextx_docs_tests PRIVATE
    FLEXTX_FUSE="$<TARGET_FILE:demo_fuse>" FLEXTX_PKG_CONFIG_PATH="${CMAKE_CURRENT_BINARY_DIR}")
  add_dependencies(flextx_docs_tests flextx demo_fuse)

  # Through this file the samples' own pkg-config commands find the library where it was built.
  list(JOIN flextx_public_headers " -I" includes)
  file(GENERATE OUTPUT flextx.pc CONTENT "Name: flextx
Description: ${PROJECT_DESCRIPTION}
Version: ${PROJECT_VERSION}
Requires: libpq  ${FLEXTX_MYSQL_MODULE_NAME} sqlite3
Cflags: -I${includes}
Libs: -L$<TARGET_FILE_DIR:flextx> -Wl,-rpath,$<TARGET_FILE_DIR:flextx> -lflextx
")
endif()
