# `cpack` makes libcbt1, libcbt-agent1, libcbt-dev and libcbt-tools. For Debian's multiarch folders
# configure with -DCMAKE_INSTALL_PREFIX=/usr, and set CPACK_PACKAGE_CONTACT to name the maintainer.
set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "libcheckpoint" CACHE STRING "The Debian packages' maintainer")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS_PRIVATE_DIRS
    ${PROJECT_BINARY_DIR} ${PROJECT_BINARY_DIR}/src/storage)
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)

set(runtime libcbt${PROJECT_VERSION_MAJOR})
set(CPACK_DEBIAN_RUNTIME_PACKAGE_NAME ${runtime})
set(CPACK_DEBIAN_RUNTIME_PACKAGE_SECTION libs)
set(CPACK_DEBIAN_RUNTIME_DESCRIPTION "The shared libraries.")
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")

set(CPACK_DEBIAN_DEVELOPMENT_PACKAGE_NAME libcbt-dev)
set(CPACK_DEBIAN_DEVELOPMENT_PACKAGE_SECTION libdevel)
set(CPACK_DEBIAN_DEVELOPMENT_DESCRIPTION "Headers, static libraries, pkg-config and CMake files.")
set(CPACK_DEBIAN_DEVELOPMENT_PACKAGE_DEPENDS
    "${runtime} (= ${PROJECT_VERSION}), liblmdb-dev, libroaring-dev, zlib1g-dev")
if(TARGET cbt-storage)
    string(APPEND CPACK_DEBIAN_DEVELOPMENT_PACKAGE_DEPENDS ", libsodium-dev")
    get_target_property(with_rados cbt-storage CBT_WITH_RADOS)
    if(with_rados)
        string(APPEND CPACK_DEBIAN_DEVELOPMENT_PACKAGE_DEPENDS ", librados-dev")
    endif()
endif()

set(agent libcbt-agent${PROJECT_VERSION_MAJOR})
set(CPACK_DEBIAN_AGENT_PACKAGE_NAME ${agent})
set(CPACK_DEBIAN_AGENT_PACKAGE_SECTION libs)
set(CPACK_DEBIAN_AGENT_DESCRIPTION "The library that gives a host cbtctl and NBD dirty bitmaps.")
set(CPACK_DEBIAN_AGENT_PACKAGE_DEPENDS "${runtime} (= ${PROJECT_VERSION})")
if(TARGET cbt-agent)
    string(APPEND CPACK_DEBIAN_DEVELOPMENT_PACKAGE_DEPENDS
        ", ${agent} (= ${PROJECT_VERSION}), libjansson-dev")
endif()

set(CPACK_DEBIAN_TOOLS_PACKAGE_NAME libcbt-tools)
set(CPACK_DEBIAN_TOOLS_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_TOOLS_DESCRIPTION "cbtctl and the nbdkit plugin.")
set(CPACK_DEBIAN_TOOLS_PACKAGE_DEPENDS "${runtime} (= ${PROJECT_VERSION})")
set(CPACK_DEBIAN_TOOLS_PACKAGE_RECOMMENDS nbdkit)

include(CPack)
