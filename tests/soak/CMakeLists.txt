add_executable(flextx_soak main.cpp)
target_link_libraries(flextx_soak PRIVATE flextx_api flextx_test_support Boost::program_options)
target_compile_options(flextx_soak PRIVATE ${test_optimisation})
add_dependencies(flextx_soak flextx_cli)

# Nine faults are one of each kind.
set(name "soak: a bank keeps its books under random kills and network cuts")
set(other "soak: so does a bank with the table log and the logical log")
add_test(NAME ${name} COMMAND flextx_soak --faults 9 --seed 1)
add_test(NAME ${other} COMMAND flextx_soak --faults 9 --seed 2 --log postgres --logical mysql)
set_tests_properties(${name} ${other} PROPERTIES TIMEOUT 600 RUN_SERIAL ON)
