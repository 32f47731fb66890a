/*
 * One volume's copies. The latest are in memory, each with a record or a journal entry of its own.
 * The rest have been spilled to segments on its shelf, so memory does not grow with their number.
 */
#ifndef CBT_COW_COW_H
#define CBT_COW_COW_H

#include "cow/copy_index.h"
#include "cow/journal.h"
#include "cow/shelf.h"
#include "gc/barriers.h"

#include <libcbt/device.h>

/* What the volumes of a store share. */
struct cow_env {
    struct meta *meta;
    struct pool *pool;
    struct journal *journal;
    struct segment_file segments;
    pthread_mutex_t rewriting; /* after a volume's `collecting`, before the metadata's write lock */
    _Atomic size_t resident;   /* copies in memory */
    atomic_uint filters;
};

void cow_env_init(struct cow_env *env, struct meta *meta, int directory);

/* After its volumes. Zeroed needs no more than this. */
void cow_env_destroy(struct cow_env *env);

struct claim;
struct memo;

struct cow {
    /* Guards these, and any change of the shelf; taken before every lock below it. */
    pthread_mutex_t collecting;
    uint64_t collected_epoch;
    uint64_t pass_epoch; /* 0 between passes */
    size_t pass_cursor;
    bool pass_left_memory;
    size_t next_segment;
    _Atomic size_t patience; /* copies that may stay in memory because spills have failed */

    pthread_mutex_t lock; /* guards the rest; never held across I/O; before the barriers' lock */
    pthread_cond_t unclaimed;
    struct copy_index index;
    struct shelf *shelf;
    uint64_t *filter;     /* a clear bit rules a stretch out of the segments that are `filtered` */
    struct memo *memo;    /* see preserve.c */
    struct claim *claims; /* chunks that are being copied, and may not be durable yet */
    uint64_t inserts;
    uint64_t shelves; /* that it has had */
    uint64_t copied_bytes;
    uint64_t pool_bytes;

    struct cow_env *env;
    struct barriers *barriers;
    uint32_t volume;
    unsigned block_shift;
    unsigned chunk_shift;
};

void cow_init(struct cow *cow, struct cow_env *env, struct barriers *barriers, uint32_t volume,
              unsigned block_shift, unsigned chunk_shift);
void cow_destroy(struct cow *cow);

/* Whether some barrier needs this copy. */
enum need cow_need(struct cow *cow, const struct copy *copy);

/* With the lock held. */
void cow_insert(struct cow *cow, struct copy_node *node);

/*
 * With the lock held, as for the look in memory that this completes: the shelf to scan and release,
 * or NULL if it has nothing for the query. Fills in query->likely.
 */
struct shelf *cow_consult(struct cow *cow, struct shelf_query *query);

/* Under `collecting`, before their segments are shelved. False if the volume has no filter. */
bool cow_filter(struct cow *cow, const struct copy *copies, size_t count);

/* Under `collecting`. Takes over the reference. */
void cow_set_shelf(struct cow *cow, struct shelf *shelf);

/* Whether the pool may hold chunks for a barrier at this id. */
bool cow_may_pin(struct cow *cow, uint64_t commit_id);

void cow_count(struct cow *cow, uint64_t *copied_bytes, uint64_t *pool_bytes);

#endif
