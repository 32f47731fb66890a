pkg_check_modules(CBT_CMOCKA REQUIRED IMPORTED_TARGET cmocka)

# What the ThreadSanitizer build needs.
add_custom_target(thread_tests)

# cbt_add_test(<name> SOURCES <file>... [LINK <library>...] [LABELS <label>...])
#
# Labels: "threads" also runs under ThreadSanitizer, "tools" needs real clients and runs only
# without sanitizers, and "ceph" and "slow" run only with --all.
function(cbt_add_test name)
    cmake_parse_arguments(ARG "" "" "SOURCES;LINK;LABELS" ${ARGN})
    add_executable(${name} ${ARG_SOURCES})
    cbt_target_defaults(${name})
    target_include_directories(${name} PRIVATE ${PROJECT_SOURCE_DIR}/tests)
    target_link_libraries(${name} PRIVATE ${ARG_LINK} cbt_objects PkgConfig::CBT_CMOCKA)
    add_test(NAME ${name} COMMAND ${name})
    set_tests_properties(${name} PROPERTIES LABELS "${ARG_LABELS}" TIMEOUT 600)
    if(threads IN_LIST ARG_LABELS)
        add_dependencies(thread_tests ${name})
    endif()
endfunction()

cbt_add_subdirectories()
