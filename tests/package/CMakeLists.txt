if(NOT CBT_INSTALL)
    return()
endif()

foreach(name headers symbols pkg_config find_package debian fetch_content)
    add_test(NAME package_${name}
        COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/check ${name} ${PROJECT_BINARY_DIR})
    set_tests_properties(package_${name} PROPERTIES LABELS tools SKIP_RETURN_CODE 77 TIMEOUT 600
        ENVIRONMENT "CC=${CMAKE_C_COMPILER};CBT_LIBDIR=${CMAKE_INSTALL_LIBDIR}")
endforeach()
