foreach(name limits store volume)
    cbt_add_test(lifetime_${name} SOURCES test_${name}.c LINK cbt_test_core)
endforeach()
