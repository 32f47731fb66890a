foreach(name base bitmap cow)
    cbt_add_test(unit_${name} SOURCES test_${name}.c LINK cbt_test_support)
endforeach()
cbt_add_test(unit_sync_group SOURCES test_sync_group.c LINK cbt_test_core LABELS threads)
