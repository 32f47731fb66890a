/*
 * A store's handle, and its catalog. Each later folder extends the handle with a part of its own.
 *
 * Lock order, for the whole library: a volume's turn, control, a volume's gate (as a count),
 * relief, a volume's copy claims, the journal or the intent log, the metadata's write lock,
 * catalog, then the locks inside the lower folders.
 */
#ifndef CBT_CATALOG_STORE_H
#define CBT_CATALOG_STORE_H

#include "base/radix.h"
#include "base/util.h"
#include "meta/meta.h"

#include <libcbt/cbt.h>
#include <pthread.h>

/* What is stored about the store itself. */
struct store_record {
    cbt_guid guid;
    cbt_guid nonce; /* of this run */
    uint64_t run;
    uint32_t next_volume; /* numbers are never used again */
    bool open;
};

/*
 * Changing the volumes, their listings or the realms takes control, the metadata's write lock and
 * this lock, so any one of the three is enough to read them. The exceptions: a loss of checkpoint
 * data does not take control, a volume's turn may stand in for it (see control/turns.h), and room
 * is reserved in arrays without the write lock.
 */
struct catalog {
    pthread_mutex_t lock;
    struct store_record record; /* under control */
    struct array volumes;       /* by name */
    struct radix realms;        /* by number */
};

/* All but the catalog is fixed once the store is open, and any folder may read it. */
struct cbt_store {
    const uint8_t *alive; /* a page that reads as zero in a forked child */
    char *path;
    uint64_t retention_ns;
    struct meta *meta;
    struct events *events;
    struct catalog catalog;
};

int store_check(const cbt_store *store);

void catalog_lock(cbt_store *store);
void catalog_unlock(cbt_store *store);

/* For those who hold control. */
static inline struct store_record *store_record(cbt_store *store)
{
    return &store->catalog.record;
}

void store_record_put(struct txn *txn, const struct store_record *record);
void store_record_get(struct txn *txn, struct store_record *record);

/* These need one of the three locks above. */
static inline size_t store_volume_count(const cbt_store *store)
{
    return store->catalog.volumes.count;
}

static inline cbt_volume *store_volume_at(const cbt_store *store, size_t index)
{
    return pointer_at(&store->catalog.volumes, index);
}

/* Sets *index, which may be NULL, to where the name is or would be. */
cbt_volume *store_find_volume(const cbt_store *store, const char *name, size_t *index);
int store_need_volume(const cbt_store *store, const char *name, cbt_volume **volume);

/* These take the catalog lock. Adding cannot fail once there is room. */
int store_reserve_volume(cbt_store *store);
void store_add_volume(cbt_store *store, cbt_volume *volume);
void store_drop_volume(cbt_store *store, cbt_volume *volume);

/* Frees the list, but not the volumes. */
void store_free_volumes(cbt_store *store);

/* Calls `visit` on each item of a list's copy, and frees it. Does nothing but that after `rc`. */
#define VISIT_ALL(rc, copy, type, visit, user)                                                     \
    do {                                                                                           \
        for (size_t visited = 0; !(rc) && visited < (copy).count; visited++)                       \
            (rc) = (visit)((user), (const type *)(copy).items + visited);                          \
        array_free(&(copy));                                                                       \
    } while (0)

#endif
