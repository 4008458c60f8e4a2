file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX "/adapters/[a-z]+[.]cpp$")
add_library(flextx_api_core OBJECT ${sources})
target_include_directories(flextx_api_core PUBLIC ${flextx_public_headers})
target_compile_definitions(flextx_api_core PRIVATE FLEXTX_SOVERSION="${PROJECT_VERSION_MAJOR}")
target_link_libraries(flextx_api_core PUBLIC flextx_tm flextx_rm PRIVATE tomlplusplus::tomlplusplus ${CMAKE_DL_LIBS})
flextx_unite(flextx_api_core)

# The core and every adapter. The flextx program and the tests link these objects directly, to reach what the
# libraries do not export.
add_library(flextx_api INTERFACE)
target_sources(flextx_api INTERFACE $<TARGET_OBJECTS:flextx_api_core>)
target_link_libraries(flextx_api INTERFACE flextx_api_core flextx_adapters)

list(TRANSFORM flextx_public_headers REPLACE .+ "$<BUILD_INTERFACE:\\0>" OUTPUT_VARIABLE public_headers)

# flextx_library(TARGET VERSION_SCRIPT SOURCE...)
function(flextx_library target script)
  add_library(${target} SHARED ${ARGN})
  string(REPLACE _ - file ${target})
  string(REPLACE flextx_ "" component ${target})
  add_library(flextx::${component} ALIAS ${target})
  target_include_directories(${target} PUBLIC ${public_headers})
  # nodelete: threads, fork handlers and libpq's event procedures point into the library until the process ends.
  target_link_options(${target} PRIVATE LINKER:--version-script=${script} LINKER:-z,nodelete LINKER:--as-needed)
  set_target_properties(${target} PROPERTIES
    OUTPUT_NAME ${file} EXPORT_NAME ${component} VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}
    LINK_DEPENDS ${script} LINKER_LANGUAGE CXX)
  # C++ programs get C++20. A project in plain C has no C++ compiler to ask for it.
  target_compile_features(${target} INTERFACE $<$<BOOL:$<CXX_COMPILER_ID>>:cxx_std_20>)
endfunction()

# libflextx is whole in itself, so that a program that names only -lflextx finds every symbol there.
flextx_library(flextx ${CMAKE_CURRENT_SOURCE_DIR}/exports.map $<TARGET_OBJECTS:flextx_sql>)
target_link_libraries(flextx PRIVATE flextx_api)

# libflextx-core also exports what the adapters' libraries need.
file(READ exports.map exports)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS exports.map)
string(REPLACE "[A-Z]" "" exports "${exports}")
string(REPLACE " flextx::ots::*;"
  " flextx::ots::*; flextx::api::*; flextx::base::*; flextx::rm::*; flextx::sql::*; flextx::xa::*;" exports "${exports}")
file(GENERATE OUTPUT core.map CONTENT "${exports}")
flextx_library(flextx_core ${CMAKE_CURRENT_BINARY_DIR}/core.map
  $<TARGET_OBJECTS:flextx_base> $<TARGET_OBJECTS:flextx_sql> $<TARGET_OBJECTS:flextx_xa> $<TARGET_OBJECTS:flextx_rm>)
target_link_libraries(flextx_core PRIVATE flextx_api_core)
add_custom_target(flextx_parts DEPENDS flextx_core)

set(clients "")
foreach(name IN LISTS flextx_adapter_names)
  string(TOUPPER ${name} upper)
  list(APPEND clients PkgConfig::FLEXTX_${upper})

  add_library(flextx_api_${name} OBJECT adapters/${name}.cpp)
  target_include_directories(flextx_api_${name} PRIVATE ${flextx_public_headers})
  target_link_libraries(flextx_api_${name} PRIVATE flextx_rm_${name})
  target_sources(flextx_api INTERFACE $<TARGET_OBJECTS:flextx_api_${name}>)

  flextx_library(flextx_${name} ${CMAKE_CURRENT_SOURCE_DIR}/adapter.map
    $<TARGET_OBJECTS:flextx_api_${name}> $<TARGET_OBJECTS:flextx_rm_${name}>)
  target_link_libraries(flextx_${name} PUBLIC flextx_core PkgConfig::FLEXTX_${upper} PRIVATE OpenSSL::Crypto)
  set_target_properties(flextx_${name} PROPERTIES INSTALL_RPATH $ORIGIN)
  if(NOT FLEXTX_SANITIZE)
    target_link_options(flextx_${name} PRIVATE LINKER:-z,defs)
  endif()
  add_dependencies(flextx_parts flextx_${name})
endforeach()
target_link_libraries(flextx PUBLIC ${clients})

# The same library for a program that uses only the C API, and keeps its own C++ standard.
add_library(flextx_c INTERFACE)
add_library(flextx::c ALIAS flextx_c)
set_target_properties(flextx_c PROPERTIES EXPORT_NAME c)
target_include_directories(flextx_c INTERFACE ${public_headers})
target_link_libraries(flextx_c INTERFACE $<LINK_ONLY:flextx> ${clients})
