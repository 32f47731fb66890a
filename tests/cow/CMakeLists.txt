add_library(cbt_test_rig STATIC rig.c)
cbt_target_defaults(cbt_test_rig)
target_link_libraries(cbt_test_rig PUBLIC cbt_test_core cbt_sim)

foreach(name crashes fault_storm orderings)
    cbt_add_test(cow_${name} SOURCES test_${name}.c LINK cbt_test_rig)
endforeach()
cbt_add_test(cow_survival SOURCES test_survival.c LINK cbt_test_core)
cbt_add_test(cow_cow SOURCES test_cow.c LINK cbt_test_support)
