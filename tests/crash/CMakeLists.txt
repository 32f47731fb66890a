# The simulator replaces libc's file calls in whatever links it. See sim/sim.h.
add_library(cbt_sim STATIC sim/cut.c sim/fault.c sim/libc.c sim/record.c)
cbt_target_defaults(cbt_sim)
target_include_directories(cbt_sim PUBLIC ${PROJECT_SOURCE_DIR}/tests)
target_link_libraries(cbt_sim PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

cbt_add_test(crash_sim SOURCES test_sim.c LINK cbt_sim)
