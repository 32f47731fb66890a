cbt_add_subdirectories()
