# A program of its own, as it replaces the clock.
add_executable(bench_power_loss replay.c patterns.c trace.c ../core/bench.c)
cbt_target_defaults(bench_power_loss)
target_link_libraries(bench_power_loss PRIVATE cbt m)
