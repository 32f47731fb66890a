add_library(cbt_replica_support STATIC history.c host.c wire.c)
cbt_target_defaults(cbt_replica_support)
target_link_libraries(cbt_replica_support PUBLIC cbt_test_support ZLIB::ZLIB)

foreach(file streams/test_chain streams/test_damage streams/test_rbd streams/test_receive
        streams/test_restore streams/test_send streams/test_transport jobs/test_faults
        jobs/test_hold jobs/test_replicate jobs/test_resync jobs/test_step jobs/test_verify test_fixtures test_random)
    string(REGEX REPLACE ".*test_" "replica_" name ${file})
    cbt_add_test(${name} SOURCES ${file}.c LINK cbt_replica_support)
endforeach()
target_compile_definitions(replica_fixtures PRIVATE FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures")

cbt_add_test(replica_allocation SOURCES jobs/test_allocation.c LINK cbt_replica_support)
target_link_options(replica_allocation PRIVATE
    LINKER:--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=posix_memalign)
cbt_add_test(replica_races SOURCES test_races.c LINK cbt_replica_support)
target_link_options(replica_races PRIVATE LINKER:--wrap=transfer_set_state,--wrap=transfer_create)
cbt_add_test(replica_crash SOURCES test_crash.c scenario.c LINK cbt_replica_support cbt_sim)
cbt_add_test(replica_crash_restore SOURCES test_crash_restore.c scenario.c
    LINK cbt_replica_support cbt_sim LABELS slow)
cbt_add_test(replica_threads SOURCES jobs/test_threads.c LINK cbt_replica_support LABELS threads)
cbt_add_test(replica_reading SOURCES jobs/test_reading.c LINK cbt_replica_support LABELS threads)
# A sanitizer's own memory would be measured too.
cbt_add_test(replica_memory SOURCES test_memory.c LINK cbt_replica_support LABELS tools)
cbt_add_test(replica_ceph SOURCES streams/test_ceph.c LINK cbt_replica_support)
cbt_test_needs_ceph(replica_ceph)
cbt_add_fuzzer(fuzz_replica_decoders SOURCES fuzz_decoders.c LINK cbt_replica_support)
cbt_add_fuzzer(fuzz_replica_calls SOURCES fuzz_calls.c LINK cbt_replica_support RUNS 800)

add_executable(replica_make_fixtures make_fixtures.c)
cbt_target_defaults(replica_make_fixtures)
target_link_libraries(replica_make_fixtures PRIVATE cbt_replica_support cbt_objects)

if(TARGET replicate)
    add_test(NAME replica_example
        COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/example $<TARGET_FILE:replicate>)
    set_tests_properties(replica_example PROPERTIES TIMEOUT 120)
endif()
