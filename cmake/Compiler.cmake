set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_C_STANDARD 99)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)

# A commit runs its code once between waits, with cold caches, where -O3's larger code gains nothing.
if(PROJECT_IS_TOP_LEVEL)
  string(REPLACE -O3 -O2 CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}")
endif()

add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wformat=2 -Wno-missing-field-initializers
                    "$<$<COMPILE_LANGUAGE:CXX>:-Wnon-virtual-dtor;-Woverloaded-virtual>")
# GCC 12 sees overlapping copies in ordinary std::string concatenation (GCC bug 105651).
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  add_compile_options(-Wno-restrict)
endif()
if(FLEXTX_WERROR)
  add_compile_options(-Werror)
endif()

if(FLEXTX_SANITIZE STREQUAL "address")
  set(flextx_sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
elseif(FLEXTX_SANITIZE STREQUAL "thread")
  set(flextx_sanitizers -fsanitize=thread)
elseif(FLEXTX_SANITIZE STREQUAL "fuzzer")
  set(flextx_sanitizers -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all)
elseif(FLEXTX_SANITIZE)
  message(FATAL_ERROR "FLEXTX_SANITIZE is '${FLEXTX_SANITIZE}'; use address, thread or fuzzer")
endif()
if(FLEXTX_SANITIZE)
  add_compile_options(${flextx_sanitizers} -g1 -fno-omit-frame-pointer)
  add_link_options(${flextx_sanitizers})
endif()

# flextx_unite(TARGET): compiles each folder as one file, since most of the time goes to the system's headers.
function(flextx_unite target)
  if(NOT FLEXTX_UNITY)
    return()
  endif()
  get_target_property(sources ${target} SOURCES)
  foreach(source IN LISTS sources)
    cmake_path(GET source PARENT_PATH folder)
    cmake_path(GET folder FILENAME name)
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP "in_${name}")
  endforeach()
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  # One file's private names are now in scope in the next.
  target_compile_options(${target} PRIVATE
    -Wno-shadow "$<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wshadow=local;-Wno-subobject-linkage>")
endfunction()

# flextx_share(TARGET): for code that the adapters' own libraries call in libflextx-core.
function(flextx_share target)
  set_target_properties(${target} PROPERTIES CXX_VISIBILITY_PRESET default)
  target_compile_options(${target} PRIVATE -fno-semantic-interposition)
endfunction()
