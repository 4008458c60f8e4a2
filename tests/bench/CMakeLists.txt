file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(flextx_bench ${sources})
target_link_libraries(flextx_bench PRIVATE flextx_api flextx_test_support Boost::program_options)
