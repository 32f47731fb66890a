if(NOT TARGET nbdkit-cbt-plugin)
    return()
endif()

foreach(name cli plugin backup machines peers replication typing storage walkthrough rados)
    add_test(NAME tools_${name} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/${name}.sh ${PROJECT_BINARY_DIR})
    set_tests_properties(tools_${name} PROPERTIES LABELS tools TIMEOUT 600)
endforeach()
cbt_test_needs_ceph(tools_rados)
