cbt_add_test(base_base SOURCES test_base.c LINK cbt_test_support)
cbt_add_test(base_sync_group SOURCES test_sync_group.c LINK cbt_test_core LABELS threads)
