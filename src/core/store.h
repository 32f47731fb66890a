/*
 * A store in memory.
 *
 * Lock order, for the whole library: control, preparing, a volume's gate (as a count), relief, a
 * volume's copy claims, the journal or the intent log, the metadata's write lock, catalog, then the
 * locks inside the lower folders.
 */
#ifndef CBT_CORE_STORE_H
#define CBT_CORE_STORE_H

#include "cow/cow.h"
#include "gc/commit_ids.h"
#include "track/tracker.h"

#include <libcbt/cbt.h>

struct creation;
struct realm;

/* What is stored about the store itself. */
struct store_record {
    cbt_guid guid;
    cbt_guid nonce; /* of this run */
    uint64_t run;
    uint32_t next_volume; /* numbers are never used again */
    bool open;
};

struct cbt_store {
    const uint8_t *alive; /* a page that reads as zero in a forked child */
    char *path;
    char *runtime_dir;
    int directory; /* these two hold the locks on the store */
    int lock_file;
    bool threaded;
    uint32_t recovery;
    uint64_t retention_ns;
    uint64_t settle_ns;
    struct track_env track;
    struct cow_env cow;

    /* One control call at a time. Writes never take it, as its holder may be waiting for them. */
    pthread_mutex_t control;
    struct store_record record;
    struct commit_ids ids;

    /*
     * The volumes, their records and checkpoints, and the realms. Changing them takes control, the
     * metadata's write lock and this, so any one of the three is enough to read them. The
     * exceptions: a loss of checkpoint data does not take control, and room is reserved in arrays
     * without the write lock.
     */
    pthread_mutex_t catalog;
    struct array volumes; /* by name */
    struct radix realms;  /* by number */

    /* See loss.c. */
    pthread_mutex_t relief;
    _Atomic uint64_t losses;
    _Atomic uint64_t checkpoints_lost;
    _Atomic uint64_t doubt_honoured;

    /* Work for the background. `queue_lock` is a leaf. */
    pthread_mutex_t queue_lock;
    struct array wanted; /* of struct wanted_run; see prepare.c */
    bool writers_wait;
    struct creation *creations; /* the first one may be part way, and changes under control */
    pthread_mutex_t preparing;

    /* See maintain.c. Under control. */
    uint64_t age_at;
    uint64_t watch_at;
    uint64_t prune_at;
    bool tidy_due;
    size_t next_visit;
    atomic_bool stopping;
    size_t thread_count;
    pthread_t threads[2];
};

int store_check(const cbt_store *store);

/* Takes the control lock, first moving any asynchronous create out of the way. */
void control_enter(cbt_store *store);

/* Returns `rc`. */
int control_leave(cbt_store *store, int rc);

void catalog_lock(cbt_store *store);
void catalog_unlock(cbt_store *store);

void store_record_put(struct txn *txn, const struct store_record *record);
void store_record_get(struct txn *txn, struct store_record *record);

/* These need one of the three locks above. */
static inline cbt_volume *store_volume_at(const cbt_store *store, size_t index)
{
    return pointer_at(&store->volumes, index);
}

/* Sets *index, which may be NULL, to where the name is or would be. */
cbt_volume *store_find_volume(const cbt_store *store, const char *name, size_t *index);
int store_need_volume(const cbt_store *store, const char *name, cbt_volume **volume);

/* Calls `visit` on each item of a list's copy, and frees it. Does nothing but that after `rc`. */
#define VISIT_ALL(rc, copy, type, visit, user)                                                     \
    do {                                                                                           \
        for (size_t visited = 0; !(rc) && visited < (copy).count; visited++)                       \
            (rc) = (visit)((user), (const type *)(copy).items + visited);                          \
        array_free(&(copy));                                                                       \
    } while (0)

#endif
