/*
 * Intent: the coarse regions that writes may be in. A block reaches the device only when it is
 * durably covered by a region, or by its own bit in a layer.
 */
#ifndef CBT_TRACK_INTENT_H
#define CBT_TRACK_INTENT_H

#include "bitmap/tile.h"
#include "meta/meta.h"
#include "meta/state.h"

#include <pthread.h>
#include <stdatomic.h>

#define INTENT_REGIONS 8192U
#define INTENT_WORDS (INTENT_REGIONS / 64)

/* All but the first are covered. Ageing moves a region right, and a write moves it back to hot. */
enum { REGION_UNCOVERED, REGION_HOT, REGION_COOL, REGION_COLD };

struct intent {
    /*
     * Sequentially consistent, like the live map's bits. A writer marks its blocks and then looks
     * at their region; settling uncovers a region and then reads its marks. So either the mark is
     * persisted, or the writer covers the region again. A region is covered only after its commit.
     */
    _Atomic uint8_t regions[INTENT_REGIONS];
    _Atomic unsigned shift; /* blocks to regions; changes only at a drained gate */

    pthread_mutex_t lock; /* guards the rest, and is never held across I/O */
    pthread_cond_t idle;
    bool busy;    /* someone is committing the record; held across the metadata's write lock */
    bool durable; /* if not, regions are only noted, for when they will have to be */
    bool lost;    /* the state file stands in for the record */
    uint32_t count;
    uint64_t wanted[INTENT_WORDS];
    uint64_t burst; /* regions asked for lately */
    uint64_t burst_time;
    uint64_t commit_ns;

    struct meta *meta;
    struct state *state;
    uint32_t volume;
};

void intent_init(struct intent *intent, struct meta *meta, struct state *state, uint32_t volume);
void intent_destroy(struct intent *intent);

/* The usual write's test. It may say no for a range that is covered. */
static inline bool intent_is_hot(const struct intent *intent, uint64_t first, uint64_t last)
{
    unsigned shift = atomic_load_explicit(&intent->shift, memory_order_relaxed);
    return first >> shift == last >> shift &&
           atomic_load(&intent->regions[first >> shift]) == REGION_HOT;
}

/* True if the range is covered. If not, the next commit will cover it. Never waits for I/O. */
bool intent_request(struct intent *intent, struct run blocks);

/* Covers the range, sharing a commit with whoever else is waiting. */
int intent_cover(struct intent *intent, struct run blocks);

/* The rest are for one caller at a time. */

/* Turning it on commits what is covered now, so that no writer there has to wait. */
int intent_set_durable(struct intent *intent, bool durable);

/* For when nothing is covered, and there is no record. */
void intent_assume_durable(struct intent *intent, bool durable);

/* With no write open: drops the record in `txn`, and after its commit forgets all regions. */
void intent_erase(struct txn *txn, uint32_t volume);
void intent_reset(struct intent *intent, uint64_t blocks);

/* Uncovers everything, for when the record's fate is unknown and no commit can follow. */
void intent_distrust(struct intent *intent);

/* Ages every covered region by one step or, with `fully`, makes it cold. */
void intent_age(struct intent *intent, bool fully);

/* Blocks that are covered. */
uint64_t intent_blocks(struct intent *intent);
bool intent_is_wide(struct intent *intent);

/* Saves the marks of some blocks. */
typedef void (*intent_save_fn)(void *user, struct txn *txn, struct run blocks);

/* Retires cold regions until the transaction is large; sets *more if some remain. */
int intent_settle(struct intent *intent, intent_save_fn save, void *user, bool *more);

/* For recovery: adds the regions of the volume's record, if it has one, to a layer. */
void intent_recover(struct txn *txn, uint32_t volume, uint64_t layer);

#endif
