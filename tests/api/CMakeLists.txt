foreach(name errors misuse structs)
    cbt_add_test(api_${name} SOURCES test_${name}.c LINK cbt_test_core)
endforeach()
