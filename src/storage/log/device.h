/*
 * The transaction log: a device in front of another. A write is appended to a spool and kept in
 * RAM, and goes on to the device below only after the spool has been synced.
 */
#ifndef STORAGE_LOG_DEVICE_H
#define STORAGE_LOG_DEVICE_H

#include "storage/log/state.h"

/* Replays, unless it creates. It takes its own reference to `below`. *log lasts as *device does. */
int tlog_open(const struct tlog_config *config, bool create, cbt_device *below, struct tlog **log,
              cbt_device **device);

#endif
