/* A host's device in RAM that counts its calls, and can be made to fail or hang. */
#ifndef TESTS_SUPPORT_PROBE_H
#define TESTS_SUPPORT_PROBE_H

#include "support/fixture.h"

#include <stdatomic.h>

enum probe_op { PROBE_READ, PROBE_WRITE, PROBE_FLUSH, PROBE_OPS };

struct probe {
    cbt_device *inner;
    atomic_uint_least64_t bytes_written;
    uint32_t alignment; /* a request that breaks it fails the test */
    atomic_uint calls[PROBE_OPS];
    atomic_int error[PROBE_OPS];
    atomic_uint hanging; /* calls that are stuck now */
    atomic_uint closes;
    atomic_bool hang[PROBE_OPS];
};

/* Only the required operations, and close. */
cbt_device_ops probe_ops(struct probe *probe, uint64_t size);
/* The probe must outlive the device. */
cbt_device *probe_device_new(struct probe *probe, uint64_t size);
/* Returns once a call is stuck. */
void probe_await_hang(struct probe *probe);

#endif
