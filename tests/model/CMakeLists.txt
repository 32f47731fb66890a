add_library(cbt_test_model STATIC
    compare.c driver.c model.c steps_checkpoint.c steps_io.c steps_realm.c)
cbt_target_defaults(cbt_test_model)
target_link_libraries(cbt_test_model PUBLIC cbt_test_support)

cbt_add_test(test_model SOURCES test_model.c LINK cbt_test_model LABELS threads)
