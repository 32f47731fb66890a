if(NOT TARGET cbt_agent_parts)
    return()
endif()

# What changes the whole process, which is not for a library to do.
cbt_add_helpers(cbt_tools_common common/owner.c)
target_include_directories(cbt_tools_common PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(cbt_tools_common PUBLIC cbt_agent_parts)

cbt_add_subdirectories()
