add_library(cbt_test_core STATIC helpers.c probe.c)
cbt_target_defaults(cbt_test_core)
target_link_libraries(cbt_test_core PUBLIC cbt_test_support)

foreach(name barrier changed checkpoint device errors hold light limits misuse pool realm rollback
        store structs view volume)
    cbt_add_test(core_${name} SOURCES test_${name}.c LINK cbt_test_core)
endforeach()
foreach(name areas gate races threads)
    cbt_add_test(core_${name} SOURCES test_${name}.c LINK cbt_test_core LABELS threads)
endforeach()
