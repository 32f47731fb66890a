cbt_add_example(relocate)
