/* What the files of this folder share. */
#ifndef STORAGE_LOG_STATE_H
#define STORAGE_LOG_STATE_H

#include "storage/log/record.h"
#include "storage/spool/spool.h"
#include "storage/util/trouble.h"

#include <pthread.h>

#define TLOG_KIND 'l'

struct tlog_config {
    struct objects *objects; /* must outlive the device */
    char prefix[OBJECT_PREFIX_SIZE];
    uint32_t object_size;
    uint32_t depth;
    uint64_t cache_size;
    uint64_t retention_s; /* 0 keeps everything */
};

/* A record that is in the spool and not yet in the device below. */
struct pending {
    struct pending *next;
    struct tlog_record record;
    uint8_t data[];
};

/* The locks are taken in the order in which they appear. */
struct tlog {
    struct tlog_config config;
    struct spool *spool;
    cbt_device *below;
    cbt_device_ops below_ops;
    void *below_self;

    cbt_volume *volume; /* from tlog_attach() on */
    struct trouble trouble;
    /* The device below failed a flush for good, so it may have dropped records that it was given.
     */
    atomic_bool below_lost;
    atomic_bool retention_due; /* enough has been logged since it was last applied */

    /* Held to apply records, to settle and to trim. It guards these three. */
    pthread_mutex_t drain_lock;
    struct tlog_state saved;
    uint64_t unsettled_bytes;
    unsigned pins; /* scans that a trim would pull the records from under */

    /* Shared by reads, from before they look at the pending list until they have overlaid it. */
    pthread_rwlock_t retire_lock;

    /* Guards the rest, and orders appends. */
    pthread_mutex_t lock;
    struct pending *oldest;
    struct pending *newest;
    uint64_t pending_bytes;
    uint64_t size;      /* as the records have it */
    bool size_in_doubt; /* changed under drain_lock too; no record may come before it is cleared */
    struct tlog_mark end;
    struct tlog_mark applied; /* changed under drain_lock too, as is the context */
    uint64_t durable_sequence;
    struct tlog_mark trimmed; /* as saved, for those who must not wait for drain_lock */
    /* All records since the last settle have this context. It owns its barriers. */
    cbt_context context;
};

#endif
