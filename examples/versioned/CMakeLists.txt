cbt_add_example(versioned)
