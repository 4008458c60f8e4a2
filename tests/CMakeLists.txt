find_package(Catch2 REQUIRED)
find_package(rapidcheck REQUIRED)
include(Catch)

# Tests are quick to build rather than quick to run.
set(test_optimisation -O0)

add_subdirectory(support)

# flextx_suite(NAME): a Catch2 program made of the folder's .cpp files. CTest runs each case in its own process.
function(flextx_suite name)
  file(GLOB sources CONFIGURE_DEPENDS *.cpp)
  add_executable(flextx_${name}_tests ${sources})
  target_link_libraries(flextx_${name}_tests PRIVATE flextx_api flextx_test_main flextx_test_support rapidcheck)
  target_compile_options(flextx_${name}_tests PRIVATE ${test_optimisation})
  flextx_unite(flextx_${name}_tests)
  # A switch that a test loads may refer to ax_reg, or to the built-in switches.
  set_target_properties(flextx_${name}_tests PROPERTIES ENABLE_EXPORTS ON)
  add_dependencies(flextx_${name}_tests flextx_cli)
  catch_discover_tests(flextx_${name}_tests TEST_PREFIX "${name}: " PROPERTIES TIMEOUT 600)
endfunction()

# Every other folder that has a CMakeLists.txt is a suite.
file(GLOB folders CONFIGURE_DEPENDS
  */CMakeLists.txt unit/*/CMakeLists.txt integration/*/CMakeLists.txt faults/*/CMakeLists.txt)
list(FILTER folders EXCLUDE REGEX "/support/CMakeLists.txt$")
foreach(folder IN LISTS folders)
  cmake_path(GET folder PARENT_PATH folder)
  add_subdirectory(${folder})
endforeach()
