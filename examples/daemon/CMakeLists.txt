if(TARGET cbt-agent)
    cbt_add_example(daemon libcbt::cbt-agent)
endif()
