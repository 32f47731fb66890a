pkg_check_modules(CBT_URING REQUIRED IMPORTED_TARGET liburing)

# Against the shared library, as hosts use it. CRoaring is linked for the baselines.
add_executable(bench_core main.c bench.c baseline.c write_path.c listing.c send.c footprint.c
    growth.c durable.c parked.c overwrites.c)
cbt_target_defaults(bench_core)
target_link_libraries(bench_core PRIVATE cbt roaring::roaring Threads::Threads PkgConfig::CBT_URING)
