foreach(name hold realm)
    cbt_add_test(catalog_${name} SOURCES test_${name}.c LINK cbt_test_core)
endforeach()
