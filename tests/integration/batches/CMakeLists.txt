flextx_suite(batches)
add_dependencies(flextx_batches_tests asio_server)
target_compile_definitions(flextx_batches_tests PRIVATE FLEXTX_ASIO_SERVER="$<TARGET_FILE:asio_server>")
