/* What the files of this folder share. */
#ifndef STORAGE_BLOCKS_STATE_H
#define STORAGE_BLOCKS_STATE_H

#include "storage/blocks/blocks.h"
#include "storage/blocks/records.h"
#include "storage/spool/spool.h"
#include "storage/util/trouble.h"

#include <pthread.h>

struct blocks {
    struct objects *objects;
    cbt_guid site;
    char index_name[OBJECT_PREFIX_SIZE + 8];
    struct spool_config layout;
    struct spool *spool;

    /* One segment is reclaimed at a time. It is taken before `lock`. */
    pthread_mutex_t reclaim_lock;
    uint64_t reclaim_cursor;
    bool strays; /* the pool may have a segment that the index has given up */

    /* Guards the rest, and orders appends. Hashing and reading of payloads happen outside it. */
    pthread_mutex_t lock;
    struct index *index;
    struct summary summary;
    bool stale; /* a change failed part way, so the index must be reverted and replayed */
    uint64_t unindexed_bytes; /* appended since the last commit */
    struct array doomed;      /* segments to delete after the next commit */
    /* Rises whenever a location that was looked up earlier may have stopped being right. */
    uint64_t epoch;
    uint64_t reverts;
    struct array floors; /* see zeros.h */
    /* The last look for lost segments, and when that is too old to repeat as the answer. */
    struct saved_error survey;
    uint64_t survey_expiry;

    /* A reader's way to catch up with the owner, called with the lock held. NULL for the owner. */
    int (*reload)(void *reader);
    /* A reader has one device, whose close ends it. */
    void (*release)(void *reader);
    void *reader;
};

/* One volume, as its device sees it. */
struct disk {
    struct blocks *blocks;
    struct volume_label label;
    cbt_device *template_device;
    struct trouble trouble;

    pthread_mutex_t collect_lock; /* guards the rest, and is taken first */
    uint64_t collect_cursor;
    uint32_t collect_barriers; /* a checksum of those that this pass started with */
    bool manifests_listed;
    struct array manifests; /* their commit ids */
};

#endif
