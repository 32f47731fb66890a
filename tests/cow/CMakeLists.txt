add_library(cbt_test_rig STATIC rig.c)
cbt_target_defaults(cbt_test_rig)
target_link_libraries(cbt_test_rig PUBLIC cbt_test_core cbt_sim)

foreach(name crashes fault_storm orderings)
    cbt_add_test(cow_${name} SOURCES test_${name}.c LINK cbt_test_rig)
endforeach()
cbt_add_test(cow_survival SOURCES test_survival.c LINK cbt_test_core)
cbt_add_test(cow_cow SOURCES test_cow.c LINK cbt_test_support)

# cbt_add_spilling_test(<name> ...): as cbt_add_test, with segments of a few copies.
function(cbt_add_spilling_test name)
    cbt_add_test(${name} ${ARGN})
    target_sources(${name} PRIVATE segment_size.c ../crash/no_tick.c)
    target_link_options(${name} PRIVATE LINKER:--wrap=segment_capacity,--wrap=nanosleep)
endfunction()

set(harness cbt_crash_harness cbt_sim)
cbt_add_spilling_test(cow_index SOURCES test_index.c LINK cbt_test_rig)
cbt_add_spilling_test(cow_spill_crashes SOURCES test_spill_crashes.c LINK ${harness})
cbt_add_spilling_test(cow_spilled_model SOURCES ../model/test_model.c LINK cbt_test_model
    LABELS threads slow)
cbt_add_spilling_test(cow_spilled_threads SOURCES ../crash/test_threads.c LINK ${harness}
    LABELS threads slow)
foreach(name soak allocation)
    file(GLOB source ../crash/*${name}.c)
    cbt_add_spilling_test(cow_spilled_${name} SOURCES ${source} LINK ${harness} LABELS slow)
endforeach()
target_link_options(cow_spilled_allocation PRIVATE
    LINKER:--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=posix_memalign)
