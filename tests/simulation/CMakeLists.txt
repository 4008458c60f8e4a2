# The simulation runs on one thread, so ThreadSanitizer would have nothing to check.
if(FLEXTX_SANITIZE STREQUAL "thread")
  return()
endif()

find_package(Boost 1.81 CONFIG REQUIRED COMPONENTS context)

add_executable(flextx_simulate
  world/disk.cpp world/drivers.cpp world/isolation_client.cpp world/scheduler.cpp world/server.cpp
  world/table_client.cpp world/tables.cpp world/web_service.cpp
  auditor.cpp batcher.cpp invariants.cpp main.cpp ordering.cpp plan_designer.cpp plan_invariants.cpp
  planner.cpp signaller.cpp tree.cpp workload.cpp)
target_link_libraries(flextx_simulate PRIVATE flextx_tm Boost::context)
if(NOT FLEXTX_SANITIZE)
  flextx_unite(flextx_simulate)
  target_compile_options(flextx_simulate PRIVATE -O2)
  set(seeds --seeds 10000 --require-all)
else()
  set_source_files_properties(world/scheduler.cpp PROPERTIES COMPILE_DEFINITIONS FLEXTX_ADDRESS_SANITIZER)
  set(seeds --seeds 2000)  # too few to be sure of the rarest paths
endif()

function(simulation_test name)
  add_test(NAME "simulation: ${name}" COMMAND ${ARGN})
  set_tests_properties("simulation: ${name}" PROPERTIES TIMEOUT 300)
endfunction()

simulation_test("every invariant holds while every fault and every path occurs"
  flextx_simulate ${seeds})
simulation_test("a seed gives the same run whatever ran before it and whether or not it is traced"
  flextx_simulate --seeds 200 --check-replay)
simulation_test("a seed gives the same trace in another process"
  sh -c [[a=$("$0" --seeds 20 --trace) && b=$("$0" --seeds 20 --trace) && test -n "$a" && test "$a" = "$b"]]
  $<TARGET_FILE:flextx_simulate>)
foreach(bug prepare commit fate one-phase)
  set(name "an adapter that trusts a primary without its standby is caught (${bug})")
  simulation_test("${name}" flextx_simulate --seeds 100000 --plant ${bug})
  set_tests_properties("simulation: ${name}" PROPERTIES PASS_REGULAR_EXPRESSION "is broken")
endforeach()
set(name "an adapter that lets a decision past a barrier is caught")
simulation_test("${name}" flextx_simulate --seeds 100000 --plant barrier)
set_tests_properties("simulation: ${name}" PROPERTIES PASS_REGULAR_EXPRESSION "snapshot sees .* is broken")
set(name "an adapter that votes without its helper is caught")
simulation_test("${name}" flextx_simulate --seeds 100000 --plant helper)
set_tests_properties("simulation: ${name}" PROPERTIES PASS_REGULAR_EXPRESSION "a helper stays .* is broken")
