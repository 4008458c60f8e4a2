add_executable(flextx_cli
  analyze.cpp doctor.cpp init.cpp log_checks.cpp main.cpp output.cpp plan_output.cpp recover.cpp run.cpp terminal.cpp)
target_compile_definitions(flextx_cli PRIVATE FLEXTX_VERSION="${PROJECT_VERSION}")
target_link_libraries(flextx_cli PRIVATE flextx_api Boost::json Boost::program_options)
# A foreign switch may refer to ax_reg.
set_target_properties(flextx_cli PROPERTIES
  OUTPUT_NAME flextx RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin ENABLE_EXPORTS ON)
flextx_precompile(flextx_cli)
