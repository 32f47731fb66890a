cbt_add_example(snapshot-loop)
