cbt_add_test(device_device SOURCES test_device.c LINK cbt_test_core)
