flextx_suite(signals)
target_compile_definitions(flextx_signals_tests PRIVATE
  FLEXTX_BUILD_DIR="${PROJECT_BINARY_DIR}" FLEXTX_PAYMENTS="$<TARGET_FILE:checkout_payments>")
add_dependencies(flextx_signals_tests checkout_payments)
