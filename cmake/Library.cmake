# How every target of the project is compiled, and how a library is put together.

# Gives a target the project's language level and warnings. Nothing here reaches its users.
function(cbt_target_defaults target)
    set_target_properties(${target} PROPERTIES
        C_STANDARD 11 C_STANDARD_REQUIRED ON C_EXTENSIONS ON POSITION_INDEPENDENT_CODE ON)
    target_compile_definitions(${target} PRIVATE _GNU_SOURCE _FILE_OFFSET_BITS=64)
    if(CBT_STRICT)
        target_compile_options(${target} PRIVATE
            -Wall -Wextra -Wshadow -Wconversion -Wstrict-prototypes -Wmissing-prototypes
            -Wformat=2 -Wvla -Wundef -Wpointer-arith -Wwrite-strings -Werror)
    endif()
endfunction()

# cbt_add_helpers(<name> <file>...): an archive of hidden symbols, which is not installed.
function(cbt_add_helpers name)
    add_library(${name} STATIC ${ARGN})
    cbt_target_defaults(${name})
    set_target_properties(${name} PROPERTIES
        C_VISIBILITY_PRESET hidden INTERPROCEDURAL_OPTIMIZATION OFF)
    target_include_directories(${name} PUBLIC
        ${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/src)
    target_link_libraries(${name} PUBLIC ZLIB::ZLIB Threads::Threads)
endfunction()

# cbt_add_library(<name> MAP <version script> SOURCES <file>... LINK <library>...)
#
# Makes and installs <name> (shared) and <name>_static, with lib<name>.pc.in from the top folder.
# Each has its own copy of what it uses of cbt_helpers.
# The tests link <name>_objects, which still shows internal symbols.
function(cbt_add_library name)
    cmake_parse_arguments(ARG "" "MAP" "SOURCES;LINK" ${ARGN})
    set(headers $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
        $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)

    add_library(${name}_objects OBJECT ${ARG_SOURCES})
    cbt_target_defaults(${name}_objects)
    set_target_properties(${name}_objects PROPERTIES
        C_VISIBILITY_PRESET hidden INTERPROCEDURAL_OPTIMIZATION OFF)
    target_include_directories(${name}_objects PUBLIC ${headers} ${PROJECT_SOURCE_DIR}/src)
    target_link_libraries(${name}_objects PUBLIC cbt_helpers ${ARG_LINK})

    add_library(${name} SHARED $<TARGET_OBJECTS:${name}_objects>)
    set_target_properties(${name} PROPERTIES
        VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR} LINK_DEPENDS ${ARG_MAP})
    target_link_options(${name} PRIVATE LINKER:--version-script=${ARG_MAP})

    # An archive ignores visibility. Joining the objects first lets internal names be made local,
    # so that they cannot clash with the host's.
    set(joined ${CMAKE_CURRENT_BINARY_DIR}/${name}_joined.o)
    add_custom_command(OUTPUT ${joined}
        COMMAND ${CMAKE_LINKER} -r -o ${joined} $<TARGET_OBJECTS:${name}_objects>
            $<TARGET_FILE:cbt_helpers>
        COMMAND ${CMAKE_OBJCOPY} --localize-hidden ${joined}
        DEPENDS cbt_helpers ${name}_objects $<TARGET_OBJECTS:${name}_objects>
        COMMAND_EXPAND_LISTS VERBATIM)
    add_library(${name}_static STATIC ${joined})
    set_target_properties(${name}_static PROPERTIES OUTPUT_NAME ${name} LINKER_LANGUAGE C)

    target_link_libraries(${name} PRIVATE cbt_helpers ${ARG_LINK})
    cbt_link_static(${name}_static ${ARG_LINK})
    foreach(target ${name} ${name}_static)
        target_include_directories(${target} PUBLIC ${headers})
        add_library(libcbt::${target} ALIAS ${target})
    endforeach()
    if(CBT_INSTALL)
        cbt_install_library(${name})
    endif()
endfunction()

# An installed archive names its dependencies as plain libraries, so that find_package(libcbt) has
# nothing else to find. The same names are kept in CBT_SYSTEM_LIBRARIES for the .pc file.
function(cbt_link_static target)
    set(plain_ZLIB::ZLIB z)
    set(plain_roaring::roaring roaring)
    set(plain_Threads::Threads pthread)
    foreach(library ${ARGN})
        if(TARGET ${library}_static)
            target_link_libraries(${target} PRIVATE ${library}_static)
            continue()
        elseif(library MATCHES "^PkgConfig::(.*)")
            set(plain ${${CMAKE_MATCH_1}_LIBRARIES})
        elseif(DEFINED plain_${library})
            set(plain ${plain_${library}})
        else()
            set(plain ${library})
        endif()
        target_link_libraries(${target} PRIVATE $<BUILD_INTERFACE:${library}>)
        foreach(item ${plain})
            target_link_libraries(${target} PRIVATE $<INSTALL_INTERFACE:${item}>)
            set_property(TARGET ${target} APPEND PROPERTY CBT_SYSTEM_LIBRARIES ${item})
        endforeach()
    endforeach()
endfunction()

# Adds each folder below the current one that has a CMakeLists.txt.
function(cbt_add_subdirectories)
    file(GLOB lists CONFIGURE_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/*/CMakeLists.txt)
    foreach(list ${lists})
        get_filename_component(folder ${list} DIRECTORY)
        add_subdirectory(${folder})
    endforeach()
endfunction()
