add_executable(flextx_soak main.cpp)
target_link_libraries(flextx_soak PRIVATE flextx_api flextx_test_support Boost::program_options)
target_compile_options(flextx_soak PRIVATE ${test_optimisation})
add_dependencies(flextx_soak flextx_cli)

# Nine faults are one of each kind.
function(add_soak name)
  add_test(NAME "soak: ${name}" COMMAND flextx_soak --faults 9 ${ARGN})
  set_tests_properties("soak: ${name}" PROPERTIES TIMEOUT 600 RUN_SERIAL ON)
endfunction()
add_soak("a bank keeps its books under random kills and network cuts" --seed 1)
add_soak("so does a bank with the table log" --seed 2 --log postgres)
add_soak("so does a bank with the logical log" --seed 3 --logical postgres mysql)
