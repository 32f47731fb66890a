foreach(name checkpoint rollback view)
    cbt_add_test(control_${name} SOURCES test_${name}.c LINK cbt_test_core)
endforeach()
