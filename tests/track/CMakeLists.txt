foreach(name aftermath long_jobs orderings)
    cbt_add_test(track_${name} SOURCES test_${name}.c scene.c LINK cbt_test_support cbt_sim)
endforeach()
cbt_add_test(track_shapes SOURCES test_shapes.c LINK cbt_test_core)
cbt_add_test(track_event_loop SOURCES test_event_loop.c LINK cbt_test_core LABELS threads)
cbt_add_test(track_intent SOURCES test_intent.c scene.c LINK cbt_crash_harness cbt_sim
    LABELS threads)
cbt_add_test(track_pressure SOURCES test_pressure.c LINK cbt_test_support)
target_link_options(track_pressure PRIVATE LINKER:--wrap=monotonic_ns,--wrap=sync_data)

add_executable(track_real_host real_host.c)
cbt_target_defaults(track_real_host)
target_link_libraries(track_real_host PRIVATE cbt_test_support cbt_objects)
foreach(type ext4 xfs)
    add_test(NAME track_power_loss_${type}
        COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/power_loss.sh $<TARGET_FILE:track_real_host> ${type})
    set_tests_properties(track_power_loss_${type} PROPERTIES
        LABELS tools SKIP_RETURN_CODE 77 TIMEOUT 600)
endforeach()
