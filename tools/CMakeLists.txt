if(TARGET cbt-agent_objects)
    add_subdirectory(cbtctl)
    add_subdirectory(nbdkit)
endif()
