add_library(flextx_history OBJECT history.cpp)
target_link_libraries(flextx_history PRIVATE flextx_base)

add_executable(flextx_history_tests history_test.cpp)
target_link_libraries(flextx_history_tests PRIVATE flextx_history flextx_test_main)
catch_discover_tests(flextx_history_tests TEST_PREFIX "history: ")

add_executable(flextx_isolation_check main.cpp)
target_link_libraries(flextx_isolation_check PRIVATE flextx_history flextx_api flextx_test_support Boost::program_options)
add_dependencies(flextx_isolation_check flextx_cli)

foreach(target flextx_history flextx_history_tests flextx_isolation_check)
  target_compile_options(${target} PRIVATE ${test_optimisation})
endforeach()

function(add_check name)
  add_test(NAME "isolation check: ${name}" COMMAND flextx_isolation_check --seed 1 ${ARGN})
  set_tests_properties("isolation check: ${name}" PROPERTIES TIMEOUT 600 RUN_SERIAL ON)
endfunction()
add_check("serializable transactions and snapshots show no anomaly under kills"
  --transactions 400 --snapshots --sqlite --kills 75)
add_check("snapshots show none among writers at the default level"
  --transactions 400 --level default --snapshots --sqlite --log postgres --slow before-view)

# Each stops at its first find, which takes a few hundred transactions.
function(add_find name anomaly)
  add_check("${name}" --transactions 30000 --expect ${anomaly} ${ARGN})
endfunction()
add_find("the default level has cycles" cycle --level default)
add_find("databases that are each serializable have cycles" cycle --level local)
add_find("there are cycles without PostgreSQL's helper" cycle --without helper)
add_find("there are cycles without MySQL's read locks" cycle --without read-locks)
add_find("a snapshot is fractured without the barrier" fractured-read
  --level default --snapshots --without barrier --log postgres --slow before-view)
add_find("a snapshot is fractured unless it awaits decided branches" fractured-read
  --level default --snapshots --without drain --slow commit)
add_find("a snapshot misses what a lone writer read unless readers are held too" missing-cause
  --level default --snapshots --without reader-barrier --sqlite --lone-writers --slow after-view)
