foreach(name barrier changed light)
    cbt_add_test(query_${name} SOURCES test_${name}.c LINK cbt_test_core)
endforeach()
