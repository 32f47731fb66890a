cmake_minimum_required(VERSION 3.21)
project(libcheckpoint VERSION 1.1.0 LANGUAGES C
    DESCRIPTION "Changed-block tracking and checkpoints for virtual disks")

option(CBT_BUILD_TESTS "Build the tests" OFF)
option(CBT_BUILD_EXAMPLES "Build the examples, cbtctl and the plugin" ${PROJECT_IS_TOP_LEVEL})
option(CBT_BUILD_BENCH "Build the benchmarks" OFF)
option(CBT_INSTALL "Make install rules and packages" ${PROJECT_IS_TOP_LEVEL})
option(CBT_STRICT "Turn on strict warnings, as errors" OFF)

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
    set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Build type" FORCE)
endif()

include(GNUInstallDirs)
include(cmake/Library.cmake)
include(cmake/Install.cmake)

find_package(Threads REQUIRED)
find_package(ZLIB REQUIRED)
find_package(roaring CONFIG REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(CBT_LMDB REQUIRED IMPORTED_TARGET lmdb)

# These keep no state and reach libcbt only through its public calls, so every library and tool can
# have a hidden copy.
set(helpers args codec crc error guid os util)
list(TRANSFORM helpers REPLACE ".+" "${PROJECT_SOURCE_DIR}/src/base/\\0.c")
cbt_add_helpers(cbt_helpers ${helpers})

set(sources)
foreach(folder base device bitmap meta track gc cow core replica)
    file(GLOB_RECURSE files CONFIGURE_DEPENDS src/${folder}/*.c)
    list(APPEND sources ${files})
endforeach()
list(REMOVE_ITEM sources ${helpers})
cbt_add_library(cbt MAP ${PROJECT_SOURCE_DIR}/cmake/libcbt.map SOURCES ${sources}
    LINK PkgConfig::CBT_LMDB roaring::roaring ZLIB::ZLIB Threads::Threads)

if(CBT_BUILD_TESTS)
    enable_testing()
endif()
add_subdirectory(src/storage)
if(CBT_BUILD_EXAMPLES)
    add_subdirectory(examples)
endif()
if(CBT_BUILD_TESTS)
    add_subdirectory(tests)
endif()
if(CBT_BUILD_BENCH)
    add_subdirectory(bench)
endif()
if(CBT_INSTALL)
    cbt_install_package()
endif()
if(CBT_INSTALL AND PROJECT_IS_TOP_LEVEL)
    include(cmake/Debian.cmake)
endif()
