add_library(flextx_xa STATIC code.cpp placeholders.cpp switch.cpp xid.cpp)
target_include_directories(flextx_xa PUBLIC include)
target_link_libraries(flextx_xa PUBLIC flextx_base)
