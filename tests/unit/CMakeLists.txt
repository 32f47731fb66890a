foreach(name base bitmap cow)
    cbt_add_test(unit_${name} SOURCES test_${name}.c LINK cbt_test_support)
endforeach()
