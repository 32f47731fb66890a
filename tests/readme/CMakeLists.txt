# The README's program, built from the README itself.
set(readme ${PROJECT_SOURCE_DIR}/README.md)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${readme})
file(READ ${readme} text)
string(REGEX MATCH "```c\n([^`]*)```" found "${text}")
file(CONFIGURE OUTPUT first.c CONTENT "${CMAKE_MATCH_1}" @ONLY)
string(REGEX MATCH "this prints `([^`]+)`" found "${text}")

add_executable(readme_program ${CMAKE_CURRENT_BINARY_DIR}/first.c)
cbt_target_defaults(readme_program)
target_link_libraries(readme_program PRIVATE cbt)
add_test(NAME readme_program COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/check
    $<TARGET_FILE:readme_program> "${CMAKE_MATCH_1}")
