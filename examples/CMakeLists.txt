# cbt_add_example(<name> [<library>...]): builds <name>.c, which is not installed.
function(cbt_add_example name)
    add_executable(${name} ${name}.c)
    cbt_target_defaults(${name})
    target_link_libraries(${name} PRIVATE libcbt::cbt Threads::Threads ${ARGN})
endfunction()

cbt_add_subdirectories()
