/*
 * Intent: where a volume's writes may be. A block reaches the device only when the log durably
 * covers it, by a unit or a grant, and stays covered until its own mark is durable. What is covered
 * is what a power loss adds to a diff, so the cover has a budget.
 */
#ifndef CBT_TRACK_INTENT_H
#define CBT_TRACK_INTENT_H

#include "bitmap/live_map.h"
#include "track/cover.h"
#include "track/env.h"
#include "track/grants.h"
#include "track/pressure.h"

#define INTENT_STRETCHES 128U

struct pending {
    uint64_t sequence; /* that must be durable */
    struct run range;
    enum unit_state state; /* for units; UNIT_SHUT for a grant */
    uint64_t layer;        /* of a grant; 0 once it is withdrawn */
};

struct intent {
    atomic_bool enforced; /* if not, nobody can ask what is written now; set with no write open */
    struct cover cover;

    pthread_mutex_t lock; /* guards the rest, and is never held across I/O */
    struct grants grants;
    struct array pending;   /* what the log has, and has not yet synced */
    uint64_t pending_units; /* in those */
    struct run granted;     /* holds every grant that is not revoked */
    bool used;              /* the log has entries since the last reset */

    uint64_t blocks;
    uint64_t limit;  /* bytes, or 0 for the usual allowance */
    uint64_t budget; /* units */
    struct pressure pressure;
    bool widened;
    uint64_t aged_at; /* when a wide cover was last watched, */
    uint64_t written; /* and how many units it then had that counted as written */
    uint32_t ticks;
    uint64_t spared[INTENT_STRETCHES / 64]; /* parts of a wide cover that settling leaves alone */
    uint64_t waits;
    uint64_t wait_ns;

    struct track_env *env;
    uint32_t volume;
    unsigned block_shift;
};

/* The maps that may hold marks which no layer has. */
struct intent_maps {
    struct live_map *active;
    struct live_map *sealed; /* or NULL */
};

void intent_init(struct intent *intent, struct track_env *env, uint32_t volume,
                 unsigned block_shift);
void intent_destroy(struct intent *intent);

static inline bool intent_is_enforced(const struct intent *intent)
{
    return atomic_load_explicit(&intent->enforced, memory_order_relaxed);
}

static inline void intent_enforce(struct intent *intent, bool enforced)
{
    atomic_store(&intent->enforced, enforced);
}

/* The usual write's test. It may say no for a range that is covered. */
static inline bool intent_is_hot(const struct intent *intent, uint64_t first, uint64_t last)
{
    return !intent_is_enforced(intent) || cover_is_hot(&intent->cover, first, last);
}

/* Inside the gate: whether the blocks are covered. Never waits for I/O. */
bool intent_is_ready(struct intent *intent, uint64_t layer, struct run blocks);

/* Inside the gate: covers the runs, sharing a sync with whoever else is waiting. */
int intent_cover(struct intent *intent, const struct intent_maps *maps, const struct run *runs,
                 size_t count);

struct intent_stats {
    uint64_t bytes;
    uint64_t limit;
    uint64_t allowance;
    uint64_t waits;
    uint64_t wait_ns;
    bool widened;
};

/* For a volume of `size` bytes, open or not. Never waits for I/O. */
struct intent_stats intent_get_stats(struct intent *intent, uint64_t size);

/* The next four are for one caller at a time. */

/* With no write open: makes room for a size, and forgets all cover once every mark is saved. */
int intent_reserve(struct intent *intent, uint64_t blocks);
void intent_reset(struct intent *intent, uint64_t blocks);

/* The smallest limit for a volume of `size` bytes. */
uint64_t intent_least_limit(const struct intent *intent, uint64_t size);

/* A cover that is over it stops growing, and settling then shrinks it. */
void intent_set_limit(struct intent *intent, uint64_t limit);

/* The rest need the lock. */

static inline int intent_append(struct intent *intent, enum intent_kind kind, uint64_t scope,
                                struct run run)
{
    struct intent_entry entry = {intent->volume, (uint8_t)kind, false, scope, run.start, run.end};
    intent->used = true;
    return intent_log_append(intent->env->log, &entry);
}

static inline struct run intent_blocks_of(const struct intent *intent, struct run units)
{
    unsigned shift = intent->cover.shift;
    return (struct run){MIN(units.start << shift, intent->blocks),
                        MIN(units.end << shift, intent->blocks)};
}

static inline uint64_t intent_covered_blocks(const struct intent *intent)
{
    return intent_blocks_of(intent, (struct run){0, intent->cover.size}).end;
}

/* Opens what has become durable. */
int intent_open_pending(struct intent *intent);
bool intent_may_widen(const struct intent *intent, uint64_t now);
void intent_set_widened(struct intent *intent, bool widened);

#endif
