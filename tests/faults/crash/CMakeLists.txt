flextx_suite(crash)

# These have many cases each, which take long on a busy machine.
file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/timeout.cmake
  [[set_tests_properties(${flextx_crash_tests_TESTS} PROPERTIES TIMEOUT 900 RUN_SERIAL ON)]])
set_property(DIRECTORY APPEND PROPERTY TEST_INCLUDE_FILES ${CMAKE_CURRENT_BINARY_DIR}/timeout.cmake)
