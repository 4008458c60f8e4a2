add_executable(transfer_c transfer.c)
add_executable(transfer_cpp transfer.cpp)
add_executable(plan_cpp plan.cpp)
add_executable(demo_bank demo/bank.c)
foreach(example transfer_c transfer_cpp plan_cpp demo_bank)
  target_link_libraries(${example} PRIVATE flextx::flextx)
endforeach()

add_library(demo_fuse MODULE demo/fuse.c)
target_include_directories(demo_fuse PRIVATE ${PROJECT_SOURCE_DIR}/xa/include)

add_custom_target(flextx_examples DEPENDS transfer_c transfer_cpp plan_cpp demo_bank demo_fuse)
