flextx_suite(conformance)

add_library(flextx_scripted MODULE scripted/switches.c)
target_include_directories(flextx_scripted PRIVATE ${flextx_xa_headers})
add_dependencies(flextx_conformance_tests flextx_scripted)
target_compile_definitions(flextx_conformance_tests PRIVATE
  FLEXTX_SCRIPTED_LIBRARY="$<TARGET_FILE:flextx_scripted>")

find_library(FLEXTX_BERKELEY_DB db-5.3 REQUIRED)
target_link_libraries(flextx_conformance_tests PRIVATE ${FLEXTX_BERKELEY_DB})

add_subdirectory(abi)
add_subdirectory(lixa)
