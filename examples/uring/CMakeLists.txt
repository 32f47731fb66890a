pkg_check_modules(CBT_URING IMPORTED_TARGET liburing)
if(CBT_URING_FOUND)
    cbt_add_example(uring PkgConfig::CBT_URING)
endif()
