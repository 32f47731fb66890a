# What is installed, in the components "runtime", "agent", "development" and "tools". Every path is
# relative to the file that holds it, so an installed prefix can be moved.

# Lets a target that is installed in the absolute `directory` find the libraries.
function(cbt_set_rpath target directory)
    file(RELATIVE_PATH path ${directory} ${CMAKE_INSTALL_FULL_LIBDIR})
    set_target_properties(${target} PROPERTIES INSTALL_RPATH "$ORIGIN/${path}")
endfunction()

function(cbt_install_library name)
    cbt_set_rpath(${name} ${CMAKE_INSTALL_FULL_LIBDIR})
    set(component runtime)
    if(name STREQUAL cbt-agent)
        set(component agent)
    endif()
    install(TARGETS ${name} ${name}_static EXPORT libcbt
        LIBRARY COMPONENT ${component} NAMELINK_COMPONENT development
        ARCHIVE COMPONENT development)

    set(directory ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig)
    file(RELATIVE_PATH up ${directory} ${CMAKE_INSTALL_PREFIX})
    string(REGEX REPLACE "/$" "" CBT_PC_PREFIX "\${pcfiledir}/${up}")
    file(RELATIVE_PATH CBT_PC_LIBDIR ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_LIBDIR})
    file(RELATIVE_PATH CBT_PC_INCLUDEDIR ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
    get_property(libraries TARGET ${name}_static PROPERTY CBT_SYSTEM_LIBRARIES)
    list(TRANSFORM libraries PREPEND -l REGEX "^[^/-]")
    list(JOIN libraries " " CBT_PC_LIBS_PRIVATE)
    configure_file(${PROJECT_SOURCE_DIR}/lib${name}.pc.in lib${name}.pc @ONLY)
    install(FILES ${CMAKE_CURRENT_BINARY_DIR}/lib${name}.pc
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT development)
endfunction()

# The headers, and what find_package(libcbt) reads.
function(cbt_install_package)
    include(CMakePackageConfigHelpers)
    set(directory ${CMAKE_INSTALL_LIBDIR}/cmake/libcbt)
    set(version ${PROJECT_BINARY_DIR}/libcbt-config-version.cmake)
    write_basic_package_version_file(${version} COMPATIBILITY SameMajorVersion)
    install(FILES ${version} DESTINATION ${directory} COMPONENT development)
    install(EXPORT libcbt NAMESPACE libcbt:: FILE libcbt-config.cmake
        DESTINATION ${directory} COMPONENT development)
    install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/libcbt TYPE INCLUDE COMPONENT development)
endfunction()
