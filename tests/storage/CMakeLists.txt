if(NOT TARGET cbt-storage)
    return()
endif()
get_target_property(with_rados cbt-storage CBT_WITH_RADOS)

add_library(cbt_storage_rig STATIC rig.c)
cbt_target_defaults(cbt_storage_rig)
target_link_libraries(cbt_storage_rig PUBLIC cbt_test_support)

# storage_test(<name> [BOTH] [SOURCES <file>...] [LINK <library>...] [LABELS <label>...])
#
# With BOTH it runs a second time, against RADOS.
function(storage_test name)
    cmake_parse_arguments(ARG "BOTH" "" "SOURCES;LINK;LABELS" ${ARGN})
    cbt_add_test(storage_${name} SOURCES test_${name}.c ${ARG_SOURCES} LABELS ${ARG_LABELS}
        LINK cbt_storage_rig cbt-storage_objects ${ARG_LINK})
    if(ARG_BOTH AND with_rados)
        add_test(NAME storage_${name}_rados COMMAND storage_${name})
        set_tests_properties(storage_${name}_rados PROPERTIES
            ENVIRONMENT CBT_TEST_RADOS=1 TIMEOUT 600)
        cbt_test_needs_ceph(storage_${name}_rados)
    endif()
endfunction()

storage_test(objects BOTH)
storage_test(model BOTH LINK cbt_test_model)
storage_test(volumes BOTH)
storage_test(templates BOTH)
storage_test(log BOTH)
storage_test(crash BOTH SOURCES workload.c LINK cbt_sim)
storage_test(threads BOTH LABELS threads)
storage_test(space)
storage_test(zeros LINK cbt_sim)
storage_test(clock)
storage_test(damage)
storage_test(verify)
storage_test(fixtures)
target_compile_definitions(storage_fixtures PRIVATE FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures")
if(with_rados)
    storage_test(rados)
    cbt_test_needs_ceph(storage_rados)
endif()

cbt_add_fuzzer(fuzz_storage_documents SOURCES fuzz_documents.c LINK cbt-storage_objects
    RUNS 10000 MAX_LEN 2048)
cbt_add_fuzzer(fuzz_storage_segments SOURCES fuzz_segments.c
    LINK cbt_storage_rig cbt-storage_objects RUNS 300 MAX_LEN 1024)

if(TARGET nbdkit-cbt-plugin)
    add_test(NAME storage_disks COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/disks.sh ${PROJECT_BINARY_DIR})
    set_tests_properties(storage_disks PROPERTIES LABELS tools SKIP_RETURN_CODE 77 TIMEOUT 600)
endif()
