add_library(flextx_base STATIC base64.cpp bytes.cpp clock.cpp descriptor.cpp file_system.cpp names.cpp process.cpp)
target_include_directories(flextx_base PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(flextx_base PUBLIC Boost::headers Threads::Threads PRIVATE OpenSSL::Crypto)
