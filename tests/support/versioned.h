/* A naive versioned device in RAM: one whole copy of the disk for each commit id that wrote. */
#ifndef TESTS_SUPPORT_VERSIONED_H
#define TESTS_SUPPORT_VERSIONED_H

#include <libcbt/cbt.h>

/*
 * It fails the test if the library breaks its side of the contract: a commit id that goes back, a
 * malformed context, or a read of a version that the library let it collect.
 */
cbt_device *versioned_device_new(uint64_t size);

/* The copies that it keeps beside the live one. */
unsigned versioned_device_old_versions(cbt_device *device);

#endif
