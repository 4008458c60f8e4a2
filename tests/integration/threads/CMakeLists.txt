# It needs tm/ alone, so that it can be built again for each sanitizer in little time.
add_executable(flextx_threads_check main.cpp)
target_link_libraries(flextx_threads_check PRIVATE flextx_tm)
target_compile_options(flextx_threads_check PRIVATE ${test_optimisation})
add_test(NAME "threads: several threads commit transactions and plans while managers come and go" COMMAND flextx_threads_check)
