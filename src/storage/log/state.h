/* What the files of this folder share. */
#ifndef STORAGE_LOG_STATE_H
#define STORAGE_LOG_STATE_H

#include "storage/log/log.h"
#include "storage/log/record.h"
#include "storage/spool/spool.h"

#include <pthread.h>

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
    uint64_t trimmed_sequence;
    /* All records since the last settle have this context. It owns its barriers. */
    cbt_context context;
};

int tlog_flush(struct tlog *log);
int tlog_append(struct tlog *log, const struct tlog_record *record, const cbt_context *context);
int tlog_resize(struct tlog *log, uint64_t size, const cbt_context *context);
int tlog_read(struct tlog *log, void *buffer, uint64_t length, uint64_t offset);
/* Takes up the barriers of a collection, so that pending records keep no version that it frees. */
int tlog_narrow_barriers(struct tlog *log, const cbt_context *context);
/* Applies the pending records. */
int tlog_drain(struct tlog *log);
/* Also flushes them below, and saves that replay can start after them. */
int tlog_settle(struct tlog *log);
/* With drain_lock held: the same, after ending the newest segment; and saving a new state. */
int tlog_settle_sealed(struct tlog *log);
int tlog_save(struct tlog *log, const struct tlog_state *state);

int tlog_load(struct tlog *log, bool create);
void tlog_unload(struct tlog *log);

/* The records that a scan may visit. Nothing is trimmed until it is given back. */
struct tlog_span {
    struct tlog_mark from;
    struct tlog_mark to;
};

int tlog_pin(struct tlog *log, struct tlog_span *span);
void tlog_unpin(struct tlog *log);

/* Sets *stop to end the scan before this record. */
typedef int (*tlog_visit_fn)(void *user, const struct tlog_record *record, bool *stop);

/* Moves *mark over the records up to `to`, checking that none is missing. */
int tlog_scan(struct tlog *log, struct tlog_mark *mark, const struct tlog_mark *to, unsigned flags,
              tlog_visit_fn visit, void *user);

#endif
