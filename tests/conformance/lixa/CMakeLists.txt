add_library(lixa_stand_in SHARED stand_in.c)
target_include_directories(lixa_stand_in PRIVATE ${flextx_public_headers})
target_link_libraries(lixa_stand_in PRIVATE ${CMAKE_DL_LIBS})
set_target_properties(lixa_stand_in PROPERTIES C_VISIBILITY_PRESET default)

foreach(name gateway postgres mysql sqlite)
  add_library(lixa_${name} MODULE ${PROJECT_SOURCE_DIR}/examples/lixa/module.c)
  if(NOT name STREQUAL gateway)
    target_compile_definitions(lixa_${name} PRIVATE SWITCH=flextx_${name}_switch)
  endif()
  target_link_libraries(lixa_${name} PRIVATE flextx)
  set_target_properties(lixa_${name} PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  add_dependencies(flextx_conformance_tests lixa_${name})
endforeach()

add_executable(linked_lixa_first program.c)
target_link_libraries(linked_lixa_first PRIVATE lixa_stand_in flextx)
add_executable(linked_flextx_first program.c)
target_link_libraries(linked_flextx_first PRIVATE flextx lixa_stand_in)
set_target_properties(linked_lixa_first linked_flextx_first PROPERTIES
  RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_dependencies(flextx_conformance_tests linked_lixa_first linked_flextx_first)
target_compile_definitions(flextx_conformance_tests PRIVATE FLEXTX_LIXA_DIRECTORY="${CMAKE_CURRENT_BINARY_DIR}")
