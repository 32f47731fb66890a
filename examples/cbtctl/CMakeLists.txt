pkg_check_modules(CBT_JANSSON IMPORTED_TARGET jansson)
if(NOT CBT_JANSSON_FOUND OR NOT TARGET cbt-storage)
    message(STATUS "cbtctl and the nbdkit plugin need Jansson and libcbt-storage: not building them")
    return()
endif()

# The host and the commands, which the plugin links too.
file(GLOB sources CONFIGURE_DEPENDS host/*.c run/*.c commands/*.c)
add_library(cbtctl_core STATIC ${sources})
cbt_target_defaults(cbtctl_core)
set_target_properties(cbtctl_core PROPERTIES C_VISIBILITY_PRESET hidden)
target_include_directories(cbtctl_core PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(cbtctl_core PUBLIC cbt cbt-storage Threads::Threads
    PRIVATE PkgConfig::CBT_JANSSON)

add_executable(cbtctl main.c peer.c)
cbt_target_defaults(cbtctl)
target_link_libraries(cbtctl PRIVATE cbtctl_core)
if(CBT_INSTALL)
    cbt_set_rpath(cbtctl ${CMAKE_INSTALL_FULL_BINDIR})
    install(TARGETS cbtctl COMPONENT tools)
endif()

# The manual page takes its commands from the same table as the help.
if(NOT CMAKE_CROSSCOMPILING)
    add_executable(cbtctl_manual manual.c)
    cbt_target_defaults(cbtctl_manual)
    target_link_libraries(cbtctl_manual PRIVATE cbtctl_core)
    add_custom_command(OUTPUT cbtctl.1
        COMMAND cbtctl_manual < ${CMAKE_CURRENT_SOURCE_DIR}/cbtctl.1.in > cbtctl.1
        DEPENDS cbtctl_manual cbtctl.1.in)
    add_custom_target(cbtctl_man_page ALL DEPENDS cbtctl.1)
    if(CBT_INSTALL)
        install(FILES ${CMAKE_CURRENT_BINARY_DIR}/cbtctl.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1
            COMPONENT tools)
    endif()
endif()
