cbt_add_test(formats_store SOURCES test_store.c make_store.c LINK cbt_test_support cbt_sim)
target_compile_definitions(formats_store PRIVATE FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}")
