include(${CMAKE_CURRENT_LIST_DIR}/Clients.cmake)
include(${CMAKE_CURRENT_LIST_DIR}/flextxTargets.cmake)
