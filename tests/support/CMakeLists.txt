# It names no libcbt of its own, so that a test can link the objects or the shared library.
add_library(cbt_test_support STATIC check.c fixture.c rng.c temp.c versioned.c)
cbt_target_defaults(cbt_test_support)
target_include_directories(cbt_test_support PUBLIC
    ${PROJECT_SOURCE_DIR}/tests ${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/src)
target_link_libraries(cbt_test_support PUBLIC PkgConfig::CBT_CMOCKA Threads::Threads)

# Shorthands, and a device that can be watched and held, for tests of libcbt itself.
add_library(cbt_test_core STATIC helpers.c probe.c)
cbt_target_defaults(cbt_test_core)
target_link_libraries(cbt_test_core PUBLIC cbt_test_support)
