cbt_add_helpers(cbtctl_commands help.c listen.c making.c waiting.c)
target_link_libraries(cbtctl_commands PUBLIC cbt_tools_common)

add_executable(cbtctl main.c peer.c)
cbt_target_defaults(cbtctl)
target_link_libraries(cbtctl PRIVATE cbtctl_commands)
if(CBT_INSTALL)
    cbt_set_rpath(cbtctl ${CMAKE_INSTALL_FULL_BINDIR})
    install(TARGETS cbtctl COMPONENT tools)
endif()

# The manual page takes its commands from the same table as the help.
if(NOT CMAKE_CROSSCOMPILING)
    add_executable(cbtctl_manual manual.c)
    cbt_target_defaults(cbtctl_manual)
    target_link_libraries(cbtctl_manual PRIVATE cbtctl_commands)
    add_custom_command(OUTPUT cbtctl.1
        COMMAND cbtctl_manual < ${CMAKE_CURRENT_SOURCE_DIR}/cbtctl.1.in > cbtctl.1
        DEPENDS cbtctl_manual cbtctl.1.in)
    add_custom_target(cbtctl_man_page ALL DEPENDS cbtctl.1)
    if(CBT_INSTALL)
        install(FILES ${CMAKE_CURRENT_BINARY_DIR}/cbtctl.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1
            COMPONENT tools)
    endif()
endif()
