option(CBT_BUILD_AGENT "Build libcbt-agent, if Jansson is found" ON)

pkg_check_modules(CBT_JANSSON IMPORTED_TARGET jansson)
if(NOT CBT_BUILD_AGENT OR NOT CBT_JANSSON_FOUND OR NOT TARGET cbt-storage)
    message(STATUS "Not building libcbt-agent or the tools")
    return()
endif()

file(GLOB sources CONFIGURE_DEPENDS *.c */*.c)
cbt_add_library(cbt-agent MAP ${CMAKE_CURRENT_SOURCE_DIR}/libcbt-agent.map SOURCES ${sources}
    LINK cbt-storage cbt PkgConfig::CBT_JANSSON Threads::Threads)
# Its header includes libcbt's, so its users call both.
target_link_libraries(cbt-agent INTERFACE cbt)

# The same objects with their inner names, for the project's own tools and tests.
add_library(cbt_agent_parts STATIC $<TARGET_OBJECTS:cbt-agent_objects>)
target_link_libraries(cbt_agent_parts PUBLIC cbt_helpers cbt-storage cbt PkgConfig::CBT_JANSSON)
