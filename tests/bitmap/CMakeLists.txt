cbt_add_test(bitmap_bitmap SOURCES test_bitmap.c LINK cbt_test_support)
