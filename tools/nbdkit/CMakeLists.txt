pkg_check_modules(CBT_NBDKIT IMPORTED_TARGET nbdkit>=1.30)
if(NOT CBT_NBDKIT_FOUND)
    message(STATUS "The nbdkit plugin needs nbdkit's headers: not building it")
    return()
endif()

add_library(nbdkit-cbt-plugin MODULE plugin.c export.c extents.c filters.c stopping.c)
cbt_target_defaults(nbdkit-cbt-plugin)
set_target_properties(nbdkit-cbt-plugin PROPERTIES PREFIX "" C_VISIBILITY_PRESET hidden)
target_link_libraries(nbdkit-cbt-plugin PRIVATE cbt_tools_common PkgConfig::CBT_NBDKIT)

if(CBT_INSTALL)
    # With the prefix /usr this is where nbdkit looks, so that `nbdkit cbt` works.
    cbt_set_rpath(nbdkit-cbt-plugin ${CMAKE_INSTALL_FULL_LIBDIR}/nbdkit/plugins)
    install(TARGETS nbdkit-cbt-plugin DESTINATION ${CMAKE_INSTALL_LIBDIR}/nbdkit/plugins
        COMPONENT tools)
    install(FILES nbdkit-cbt-plugin.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1 COMPONENT tools)
endif()
