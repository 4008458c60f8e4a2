# It needs tm/ alone, so that it can be built again for each sanitizer in little time.
add_executable(flextx_quick_check main.cpp)
target_link_libraries(flextx_quick_check PRIVATE flextx_tm)
target_compile_options(flextx_quick_check PRIVATE ${test_optimisation})
add_test(NAME "quick: threads commit transactions and plans while managers come and go" COMMAND flextx_quick_check)
