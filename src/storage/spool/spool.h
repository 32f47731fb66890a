/*
 * A spool is an append-only sequence of small items with payloads, packed into numbered segment
 * objects. An appended item outlives the process, and a synced one the power. After a crash, what
 * survives is a prefix.
 *
 * The caller runs appends and seals one at a time. Any thread may make the other calls.
 */
#ifndef STORAGE_SPOOL_SPOOL_H
#define STORAGE_SPOOL_SPOOL_H

#include "storage/objects/objects.h"
#include "storage/spool/segment.h"

#define SPOOL_START ((struct position){.segment = 1})
#define SPOOL_BATCH 64

struct spool;

struct spool_config {
    struct objects *objects;
    char prefix[OBJECT_PREFIX_SIZE];
    uint32_t object_size;
    uint32_t depth;
    /* Whether the payload is the one that the body describes. */
    bool (*is_intact)(const struct item *item);
};

/* `next` is from spool_recover(). A reader may give anything. */
int spool_open(const struct spool_config *config, struct position next, struct spool **spool);
/* Syncs nothing. NULL is ignored. */
void spool_close(struct spool *spool);

/*
 * Appends up to SPOOL_BATCH items, and sets `at` and `offset` in each. The first *done are in the
 * spool even after an error. It waits when `depth` segments are still being uploaded.
 */
int spool_append(struct spool *spool, struct item *items, size_t count, size_t *done);
/* Ends the newest segment, so that the next item starts another. */
void spool_seal(struct spool *spool);
/* Concurrent callers share one round of uploads. A failure that may have lost data is final. */
int spool_sync(struct spool *spool);
/* Gives such a final failure. */
int spool_check(struct spool *spool);
struct position spool_end(struct spool *spool);

struct spool_read {
    uint64_t segment;
    uint32_t offset;
    uint32_t length;
    void *buffer;
};

/* Up to SPOOL_BATCH at once; neighbours become one request. Errors: CBT_E_NOT_FOUND. */
int spool_read(struct spool *spool, const struct spool_read *reads, size_t count);

#define SCAN_PAYLOADS 0x1U /* load them too */
#define SCAN_LENIENT 0x2U  /* skip what is damaged, which is otherwise CBT_E_CORRUPT */
#define SCAN_SALVAGE 0x4U  /* give an item whose payload alone is damaged, without it */

typedef int (*spool_item_fn)(void *user, const struct item *item);

/* Visits the items from `from` up to `to`. Segments that do not exist are skipped. */
int spool_scan(struct spool *spool, struct position from, struct position to, unsigned flags,
               spool_item_fn visit, void *user);

#endif
