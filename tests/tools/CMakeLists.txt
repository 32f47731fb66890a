if(NOT TARGET nbdkit-cbt-plugin)
    return()
endif()

add_executable(forget_homes forget_homes.c)
cbt_target_defaults(forget_homes)
target_link_libraries(forget_homes PRIVATE cbt)

foreach(name cli typing hints status copies plugin stopping guest disks listen power_loss
        releases backup machines replication recovery peers
        storage walkthrough rados)
    add_test(NAME tools_${name} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/${name}.sh ${PROJECT_BINARY_DIR})
    set_tests_properties(tools_${name} PROPERTIES LABELS tools SKIP_RETURN_CODE 77 TIMEOUT 600)
endforeach()
set_property(TEST tools_guest tools_releases APPEND PROPERTY LABELS slow)
cbt_test_needs_ceph(tools_rados)
