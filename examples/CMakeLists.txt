add_executable(transfer_c transfer.c)
add_executable(transfer_cpp transfer.cpp)
add_executable(plan_cpp plan.cpp)
add_executable(funds_transfer_cpp funds_transfer.cpp)
add_executable(services_cpp services/services.cpp)
add_executable(asio_server asio_server.cpp)
add_executable(demo_bank demo/bank.c)
add_executable(demo_audit demo/audit.cpp)
set(examples transfer_c transfer_cpp plan_cpp funds_transfer_cpp services_cpp asio_server demo_bank demo_audit)
foreach(example IN LISTS examples)
  target_link_libraries(${example} PRIVATE flextx::flextx)
endforeach()
foreach(example services_cpp asio_server)
  target_link_libraries(${example} PRIVATE Boost::headers)
  target_compile_options(${example} PRIVATE -O0)  # Asio takes long to optimise
  target_compile_options(${example} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-tsan>)  # and has fences
endforeach()

add_library(demo_fuse MODULE demo/fuse.c)
target_include_directories(demo_fuse PRIVATE ${flextx_xa_headers})

add_executable(checkout_payments checkout/payments.cpp)
target_link_libraries(checkout_payments PRIVATE PkgConfig::FLEXTX_SQLITE)

add_subdirectory(libraries)
add_subdirectory(orders)
add_subdirectory(outbox)

add_custom_target(flextx_examples DEPENDS ${examples} demo_fuse checkout_payments)
