add_executable(flextx_cli
  daemon/daemon.cpp daemon/drawing.cpp daemon/monitor.cpp daemon/page.cpp
  analyze.cpp doctor.cpp exec.cpp init.cpp invocation.cpp list.cpp log_checks.cpp main.cpp manual.cpp orders.cpp
  output.cpp overview.cpp plan_output.cpp recover.cpp resolve.cpp run.cpp terminal.cpp usage.cpp)
target_compile_definitions(flextx_cli PRIVATE FLEXTX_VERSION="${PROJECT_VERSION}")
target_link_libraries(flextx_cli PRIVATE flextx_api Boost::json Boost::program_options)
# A foreign switch may refer to ax_reg.
set_target_properties(flextx_cli PROPERTIES
  OUTPUT_NAME flextx RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin ENABLE_EXPORTS ON)
flextx_precompile(flextx_cli)
