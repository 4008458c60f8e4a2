add_library(flextx_test_main STATIC main.cpp)
target_link_libraries(flextx_test_main PUBLIC Catch2::Catch2 flextx_base)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX "/main.cpp$")
add_library(flextx_test_support STATIC ${sources})
target_include_directories(flextx_test_support PUBLIC ${flextx_public_headers})
target_link_libraries(flextx_test_support PUBLIC flextx_adapters flextx_tm)
target_compile_definitions(flextx_test_support PUBLIC
  FLEXTX_CLI="$<TARGET_FILE:flextx_cli>" FLEXTX_SOURCE_DIR="${PROJECT_SOURCE_DIR}")

target_compile_options(flextx_test_main PRIVATE ${test_optimisation})
target_compile_options(flextx_test_support PRIVATE ${test_optimisation})
flextx_unite(flextx_test_support)

# A shared library, so that the configuration can name it, for a test and for the flextx program alike.
add_library(flextx_hooked SHARED hooked/resource.cpp)
target_link_libraries(flextx_hooked PRIVATE flextx_xa)
target_compile_definitions(flextx_hooked PRIVATE FLEXTX_HOOKED_LIBRARY="$<TARGET_FILE:flextx_hooked>")
set_target_properties(flextx_hooked PROPERTIES CXX_VISIBILITY_PRESET default)
target_link_options(flextx_hooked PRIVATE LINKER:--exclude-libs,ALL)
target_link_libraries(flextx_test_support PUBLIC flextx_hooked)
