if(NOT TARGET cbt-storage)
    return()
endif()
pkg_check_modules(CBT_SODIUM REQUIRED IMPORTED_TARGET libsodium)

add_executable(bench_storage storage.c)
cbt_target_defaults(bench_storage)
target_link_libraries(bench_storage PRIVATE Threads::Threads cbt-storage PkgConfig::CBT_SODIUM)
