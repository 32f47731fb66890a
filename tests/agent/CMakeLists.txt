if(NOT TARGET cbtctl)
    return()
endif()

add_library(cbt_agent_rig STATIC rig.c)
cbt_target_defaults(cbt_agent_rig)
target_compile_definitions(cbt_agent_rig PRIVATE CBTCTL_FOLDER="$<TARGET_FILE_DIR:cbtctl>")
target_link_libraries(cbt_agent_rig PUBLIC cbt_test_support)
add_dependencies(cbt_agent_rig cbtctl)

# These link the shared libraries, as a host does.
foreach(name volumes clients event_loop)
    add_executable(agent_${name} test_${name}.c)
    cbt_target_defaults(agent_${name})
    target_link_libraries(agent_${name} PRIVATE cbt_agent_rig cbt-agent cbt-storage)
    add_test(NAME agent_${name} COMMAND agent_${name})
    set_tests_properties(agent_${name} PROPERTIES LABELS threads TIMEOUT 600)
    add_dependencies(thread_tests agent_${name})
endforeach()

if(TARGET daemon AND TARGET nbdkit-cbt-plugin)
    add_test(NAME agent_daemon COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/daemon.sh ${PROJECT_BINARY_DIR})
    set_tests_properties(agent_daemon PROPERTIES LABELS tools SKIP_RETURN_CODE 77 TIMEOUT 600)
endif()
