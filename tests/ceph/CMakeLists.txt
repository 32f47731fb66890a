# The fixture "ceph": one loopback cluster for every test that needs it.
set(cluster ${CMAKE_CURRENT_SOURCE_DIR}/cluster)
set(folder ${CMAKE_BINARY_DIR}/ceph-cluster)

add_test(NAME ceph_start COMMAND ${cluster} start ${folder})
add_test(NAME ceph_stop COMMAND ${cluster} stop ${folder})
set_tests_properties(ceph_start PROPERTIES LABELS ceph TIMEOUT 300 FIXTURES_SETUP ceph)
set_tests_properties(ceph_stop PROPERTIES LABELS ceph TIMEOUT 60 FIXTURES_CLEANUP ceph)

# cbt_test_needs_ceph(<test>)
#
# The test gets CEPH_CONF, CBT_CEPH_POOL, and for pausing the OSD, CBT_CEPH_CLUSTER (the script) and
# CBT_CEPH_DIR. Such tests run one at a time, as a pause would stall the others.
function(cbt_test_needs_ceph test)
    set(folder ${CMAKE_BINARY_DIR}/ceph-cluster)
    set_tests_properties(${test} PROPERTIES LABELS ceph FIXTURES_REQUIRED ceph RESOURCE_LOCK ceph)
    set_property(TEST ${test} APPEND PROPERTY ENVIRONMENT
        CEPH_CONF=${folder}/ceph.conf CEPH_ARGS= CBT_CEPH_POOL=cbt CBT_CEPH_DIR=${folder}
        CBT_CEPH_CLUSTER=${CMAKE_CURRENT_FUNCTION_LIST_DIR}/cluster)
endfunction()
