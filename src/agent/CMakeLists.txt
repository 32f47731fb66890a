pkg_check_modules(CBT_JANSSON IMPORTED_TARGET jansson)
if(NOT CBT_JANSSON_FOUND OR NOT TARGET cbt-storage)
    message(STATUS "The agent and the tools need Jansson and libcbt-storage: not building them")
    return()
endif()

file(GLOB sources CONFIGURE_DEPENDS host/*.c nbd/*.c run/*.c commands/*.c control/*.c)
cbt_add_helpers(cbt-agent_objects ${sources})
target_link_libraries(cbt-agent_objects PUBLIC cbt_helpers cbt cbt-storage PkgConfig::CBT_JANSSON)
