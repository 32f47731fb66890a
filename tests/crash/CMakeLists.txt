# The simulator replaces libc's file calls in whatever links it. See sim/sim.h.
add_library(cbt_sim STATIC sim/cut.c sim/fault.c sim/libc.c sim/libc_names.c sim/record.c)
cbt_target_defaults(cbt_sim)
target_include_directories(cbt_sim PUBLIC ${PROJECT_SOURCE_DIR}/tests)
target_link_libraries(cbt_sim PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

cbt_add_test(crash_sim SOURCES test_sim.c LINK cbt_sim)

file(GLOB harness CONFIGURE_DEPENDS harness/*.c)
add_library(cbt_crash_harness STATIC ${harness})
cbt_target_defaults(cbt_crash_harness)
target_link_libraries(cbt_crash_harness PUBLIC cbt_test_support)

set(link cbt_crash_harness cbt_sim)
foreach(name power kill faults allocation live_maps damage bounds large)
    cbt_add_test(crash_${name} SOURCES test_${name}.c LINK ${link})
endforeach()
cbt_add_test(crash_threads SOURCES test_threads.c LINK ${link} LABELS threads)
target_link_options(crash_allocation PRIVATE
    LINKER:--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=posix_memalign)

# As a test it makes a few cuts; the soak script asks for more.
cbt_add_test(crash_soak SOURCES soak.c LINK ${link})

foreach(name power kill faults allocation threads soak)
    target_sources(crash_${name} PRIVATE no_tick.c)
    target_link_options(crash_${name} PRIVATE LINKER:--wrap=nanosleep)
endforeach()
