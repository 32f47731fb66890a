/* The device handle, for this folder alone. */
#ifndef CBT_DEVICE_HANDLE_H
#define CBT_DEVICE_HANDLE_H

#include "base/error.h"
#include "base/sync_group.h"

#include <libcbt/device.h>
#include <stdatomic.h>

struct cbt_device {
    cbt_device_ops ops;
    void *self;
    atomic_uint references;
    atomic_int claims; /* -1 for a volume, else the number of areas */

    /*
     * Only with an alignment above 1. Read-modify-write holds it exclusively and other writes share
     * it, so that no write is undone by its neighbour's merge.
     */
    pthread_rwlock_t merging;

    struct sync_group flushes;
    atomic_int flush_error; /* the first one; set by whoever leads a flush */
};

/* Wraps a call of an operation: normalises its code, and makes sure that there is a message. */
#define DEVICE_CALL(device, op, ...)                                                               \
    (error_clear(), device_result((device)->ops.op((device)->self, ##__VA_ARGS__), #op))

static inline int device_result(int rc, const char *operation)
{
    return rc ? error_from_host(rc, CBT_E_IO, "the device's %s failed", operation) : 0;
}

static inline const cbt_context *context_or_none(const cbt_context *context)
{
    static const cbt_context none = {.struct_size = sizeof none};
    return context ? context : &none;
}

#endif
