flextx_suite(trees)
add_dependencies(flextx_trees_tests services_cpp funds_transfer_cpp)
target_compile_definitions(flextx_trees_tests PRIVATE FLEXTX_BUILD_DIR="${PROJECT_BINARY_DIR}")
