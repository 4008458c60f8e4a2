file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
add_executable(flextx_cli ${sources})
target_compile_definitions(flextx_cli PRIVATE FLEXTX_VERSION="${PROJECT_VERSION}")
target_link_libraries(flextx_cli PRIVATE flextx_api Boost::json Boost::program_options OpenSSL::Crypto)
# A foreign switch may refer to ax_reg.
set_target_properties(flextx_cli PROPERTIES
  OUTPUT_NAME flextx RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin ENABLE_EXPORTS ON)
flextx_unite(flextx_cli)
