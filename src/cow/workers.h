/* Runs a device's writes and flushes on other threads, so that a guest can stop waiting. */
#ifndef CBT_COW_WORKERS_H
#define CBT_COW_WORKERS_H

#include "base/events.h"

#include <libcbt/device.h>

struct workers;

int workers_new(cbt_device *device, struct events *events, struct workers **workers);

/* Waits for whatever the device is still doing. */
void workers_free(struct workers *workers);

/* A write or, with no buffer, a flush. After CBT_E_TIMEOUT it may still happen, from a copy. */
int workers_run(struct workers *workers, const void *buffer, uint64_t length, uint64_t offset,
                uint64_t deadline);

#endif
