option(CBT_FUZZ "Link the fuzz targets with libFuzzer; tests/fuzz/run sets it" OFF)

add_library(cbt_fuzz OBJECT fuzz.c)
cbt_target_defaults(cbt_fuzz)
target_link_libraries(cbt_fuzz PUBLIC cbt_test_support)
target_compile_definitions(cbt_fuzz PRIVATE WITH_LIBFUZZER=$<BOOL:${CBT_FUZZ}>)
add_custom_target(fuzzers)

# cbt_add_fuzzer(<name> SOURCES <file>... [LINK <library>...] [RUNS <count>] [MAX_LEN <bytes>])
#
# The sources define the two functions of fuzz/fuzz.h. An ordinary build tests the seeds alone;
# tests/fuzz/run builds with libFuzzer and tries RUNS inputs, which should take a second or two.
function(cbt_add_fuzzer name)
    cmake_parse_arguments(ARG "" "RUNS;MAX_LEN" "SOURCES;LINK" RUNS 20000 MAX_LEN 16384 ${ARGN})
    cbt_add_test(${name} SOURCES ${ARG_SOURCES} LINK cbt_fuzz ${ARG_LINK} LABELS fuzz)
    set_tests_properties(${name} PROPERTIES
        ENVIRONMENT "CBT_FUZZ_RUNS=${ARG_RUNS};CBT_FUZZ_MAX_LEN=${ARG_MAX_LEN}")
    add_dependencies(fuzzers ${name})
    if(CBT_FUZZ)
        target_link_options(${name} PRIVATE -fsanitize=fuzzer)
    endif()
endfunction()

cbt_add_fuzzer(fuzz_state SOURCES fuzz_state.c LINK cbt_crash_harness RUNS 100000 MAX_LEN 512)
cbt_add_fuzzer(fuzz_tile SOURCES fuzz_tile.c RUNS 10000)
cbt_add_fuzzer(fuzz_segment SOURCES fuzz_segment.c RUNS 5000)
# Each of their inputs is a whole recovery.
foreach(name records pool intent live_maps)
    cbt_add_fuzzer(fuzz_${name} SOURCES fuzz_${name}.c crashed_store.c
        LINK cbt_crash_harness cbt_sim RUNS 250)
endforeach()
