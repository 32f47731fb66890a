if(NOT CBT_BUILD_EXAMPLES)
    return()
endif()

set(scratch ${CMAKE_CURRENT_SOURCE_DIR}/in-scratch)
add_test(NAME example_snapshot_loop COMMAND ${PROJECT_SOURCE_DIR}/examples/snapshot-loop/demo
    $<TARGET_FILE:snapshot-loop> ${PROJECT_SOURCE_DIR}/include)
add_test(NAME example_relocate COMMAND ${scratch} $<TARGET_FILE:relocate> store)
add_test(NAME example_versioned COMMAND ${scratch} $<TARGET_FILE:versioned> store)
if(TARGET uring)
    add_test(NAME example_uring COMMAND ${scratch} $<TARGET_FILE:uring> store image)
endif()

get_directory_property(tests TESTS)
set_tests_properties(${tests} PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 300)
