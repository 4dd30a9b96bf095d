# In your own project: add_subdirectory(this folder), then target_link_libraries(yours PRIVATE edgevs).
cmake_minimum_required(VERSION 3.13)
project(edgevs C)

file(GLOB EDGEVS_SOURCES CONFIGURE_DEPENDS "${CMAKE_CURRENT_SOURCE_DIR}/edgevs_*.c")
add_library(edgevs STATIC ${EDGEVS_SOURCES})
set_target_properties(edgevs PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF)
target_include_directories(edgevs PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
if(NOT MSVC)
    target_link_libraries(edgevs PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
    add_executable(replay replay.c)
    set_target_properties(replay PROPERTIES C_STANDARD 99)
    target_link_libraries(replay PRIVATE edgevs)
    enable_testing()
    add_test(NAME self_check COMMAND replay --self-check)
endif()
