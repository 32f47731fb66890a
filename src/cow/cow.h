/* One volume's copies as a whole: loading, collecting, counting and checking them. */
#ifndef CBT_COW_COW_H
#define CBT_COW_COW_H

#include "cow/copy_index.h"
#include "cow/journal.h"
#include "gc/barriers.h"

#include <libcbt/device.h>

/* What the volumes of a store share. */
struct cow_env {
    struct meta *meta;
    struct pool *pool;
    struct journal *journal;
};

struct claim;

struct cow {
    pthread_mutex_t collecting; /* guards the three cursors; taken before every lock below it */
    uint64_t collected_epoch;
    uint64_t pass_epoch; /* 0 between passes */
    size_t pass_cursor;

    pthread_mutex_t lock; /* guards the rest; never held across I/O; before the barriers' lock */
    pthread_cond_t unclaimed;
    struct copy_index index;
    struct claim *claims; /* chunks that are being copied, and may not be durable yet */
    uint64_t inserts;
    uint64_t copied_bytes;
    uint64_t pool_bytes;

    const struct cow_env *env;
    struct barriers *barriers;
    uint32_t volume;
    unsigned block_shift;
    unsigned chunk_shift;
};

void cow_init(struct cow *cow, const struct cow_env *env, struct barriers *barriers,
              uint32_t volume, unsigned block_shift, unsigned chunk_shift);
void cow_destroy(struct cow *cow);

/* Reads the volume's copies, and claims their slots. */
void cow_load(struct cow *cow, struct txn *txn);

/* Whether some barrier needs this copy. */
enum need cow_need(struct cow *cow, const struct copy *copy);

/* Frees a bounded number of copies that no barrier needs. */
int cow_collect(struct cow *cow, bool *more);

/* Whether the pool may hold chunks for a barrier at this id. */
bool cow_may_pin(struct cow *cow, uint64_t commit_id);

void cow_usage(struct cow *cow, uint64_t commit_id, cbt_usage *usage);
void cow_count(struct cow *cow, uint64_t *copied_bytes, uint64_t *pool_bytes);

/* Reads every needed chunk in an attached area. `step` gets its bytes and its result. */
int cow_verify(struct cow *cow, int (*step)(void *user, uint64_t bytes, int rc), void *user);

#endif
