cbt_add_example(replicate)
