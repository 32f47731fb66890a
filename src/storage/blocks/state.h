/* What the files of this folder share. */
#ifndef STORAGE_BLOCKS_STATE_H
#define STORAGE_BLOCKS_STATE_H

#include "storage/blocks/blocks.h"
#include "storage/blocks/records.h"
#include "storage/spool/spool.h"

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

    pthread_mutex_t collect_lock; /* guards the rest, and is taken first */
    uint64_t collect_cursor;
    uint32_t collect_barriers; /* a checksum of those that this pass started with */
    bool manifests_listed;
    struct array manifests; /* their commit ids */
};

/* blocks.c */
int blocks_new(const struct blocks_config *config, struct blocks **blocks);
void blocks_free(struct blocks *blocks);
/* The lock is held only if this succeeds. */
int blocks_lock(struct blocks *blocks);
/* Both return `code`. The second is for callers that changed the index. */
int blocks_unlock(struct blocks *blocks, int code);
int blocks_unlock_changed(struct blocks *blocks, int code);
int blocks_commit_locked(struct blocks *blocks);
/* These two are called without the lock, and also delete the doomed segments. */
int blocks_commit(struct blocks *blocks);
int blocks_commit_if_due(struct blocks *blocks);

/* apply.c: called with the lock held. */
/* Appends entries and puts them in the index. Without a context, no older version is dropped. */
int blocks_append(struct blocks *blocks, struct item *items, size_t count,
                  const cbt_context *context);
int blocks_apply(struct blocks *blocks, const struct item *item, const cbt_context *context);
int blocks_drop_version(struct blocks *blocks, const struct version *version);
int blocks_get_shape(struct blocks *blocks, uint32_t volume, uint64_t commit_id,
                     struct shape *shape);

/* reclaim.c: reclaims one segment if enough is dead. Writers put up with more than collectors. */
int blocks_tidy(struct blocks *blocks, bool writing, bool *worked);
/* Returns `code`. If that means damage, the segments of these reads become suspect. */
int blocks_suspect(struct blocks *blocks, const struct spool_read *reads, size_t count, int code);

/* read.c */
int disk_get_shape(struct disk *disk, uint64_t commit_id, struct shape *shape);
int disk_read(struct disk *disk, void *buffer, uint64_t length, uint64_t offset,
              uint64_t commit_id);
/* One whole block as it is now, even past the end, and the version that it came from. */
int disk_read_block(struct disk *disk, uint64_t block, void *buffer, struct version *version);
int disk_find_data(struct disk *disk, uint64_t offset, cbt_extent *found);
int disk_find_template_data(struct disk *disk, uint64_t offset, uint64_t end, cbt_extent *found);

/* write.c */
int disk_write(struct disk *disk, const void *buffer, uint64_t length, uint64_t offset,
               const cbt_context *context);
/* A discard leaves partial blocks and the template's blocks as they are. */
int disk_zero(struct disk *disk, uint64_t length, uint64_t offset, bool discard,
              const cbt_context *context);
int disk_resize(struct disk *disk, uint64_t size, const cbt_context *context);

/* collect.c */
int disk_collect(struct disk *disk, const cbt_context *context, uint32_t *more);
int disk_usage(struct disk *disk, const cbt_context *context, uint64_t commit_id, cbt_usage *usage);

#endif
