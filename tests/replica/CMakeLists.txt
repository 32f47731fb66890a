add_library(cbt_replica_support STATIC history.c host.c wire.c)
cbt_target_defaults(cbt_replica_support)
target_link_libraries(cbt_replica_support PUBLIC cbt_test_support ZLIB::ZLIB)

foreach(name chain damage faults fixtures hold random rbd receive replicate restore send step
        transport verify)
    cbt_add_test(replica_${name} SOURCES test_${name}.c LINK cbt_replica_support)
endforeach()
target_compile_definitions(replica_fixtures PRIVATE FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures")

cbt_add_test(replica_allocation SOURCES test_allocation.c LINK cbt_replica_support)
target_link_options(replica_allocation PRIVATE
    LINKER:--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=posix_memalign)
cbt_add_test(replica_races SOURCES test_races.c LINK cbt_replica_support)
target_link_options(replica_races PRIVATE LINKER:--wrap=transfer_set_state,--wrap=transfer_create)
cbt_add_test(replica_crash SOURCES test_crash.c LINK cbt_replica_support cbt_sim)
cbt_add_test(replica_threads SOURCES test_threads.c LINK cbt_replica_support LABELS threads)
# A sanitizer's own memory would be measured too.
cbt_add_test(replica_memory SOURCES test_memory.c LINK cbt_replica_support LABELS tools)
cbt_add_test(replica_ceph SOURCES test_ceph.c LINK cbt_replica_support)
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
