add_executable(kernel_host host.c)
cbt_target_defaults(kernel_host)
target_link_libraries(kernel_host PRIVATE cbt)

foreach(name images stores)
    add_test(NAME kernel_${name} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/${name}.sh ${PROJECT_BINARY_DIR})
    set_tests_properties(kernel_${name} PROPERTIES LABELS tools TIMEOUT 600 SKIP_RETURN_CODE 77)
endforeach()

cbt_add_test(kernel_false_bytes SOURCES test_false_bytes.c LINK cbt_test_rig)
cbt_add_test(kernel_candour SOURCES test_candour.c LINK cbt_test_rig)
target_link_options(kernel_candour PRIVATE LINKER:--wrap=wall_ns)
cbt_add_test(kernel_file_device SOURCES test_file_device.c LINK cbt_test_rig)

# A sanitizer makes system calls of its own.
pkg_check_modules(CBT_SECCOMP IMPORTED_TARGET libseccomp)
if(CBT_SECCOMP_FOUND)
    cbt_add_test(kernel_sandbox SOURCES test_sandbox.c
        LINK cbt_test_support PkgConfig::CBT_SECCOMP LABELS tools)
    target_compile_definitions(kernel_sandbox PRIVATE
        SANDBOX_PAGE="${PROJECT_SOURCE_DIR}/docs/sandbox.md")
endif()
