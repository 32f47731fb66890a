cbt_add_test(live_pool SOURCES test_pool.c LINK cbt_test_core)
foreach(name areas gate races threads)
    cbt_add_test(live_${name} SOURCES test_${name}.c LINK cbt_test_core LABELS threads)
endforeach()
