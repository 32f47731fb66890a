/*
 * One volume's tracking: its gate, live maps, intent and light pair. Apart from the write path and
 * queries, calls come from one thread at a time.
 */
#ifndef CBT_TRACK_TRACKER_H
#define CBT_TRACK_TRACKER_H

#include "bitmap/block_set.h"
#include "bitmap/live_map.h"
#include "track/gate.h"
#include "track/settle.h"

/* Commit ids are 0 where there is no such checkpoint, or its changes are not known. */
struct light_pair {
    uint64_t previous_id;
    uint64_t current_id;
    struct block_set previous; /* previous..current */
    struct block_set current;  /* since current, but for what the live maps hold */
};

struct tracker {
    struct gate gate;
    struct live_map *active; /* writers read it inside the gate; it changes at a drained gate */
    struct intent intent;

    pthread_mutex_t maps_lock; /* for queries to retain `active` and `sealed`; a leaf */
    struct live_map *sealed;   /* cut off, and not yet persisted */
    struct live_map *next;     /* made ready for a cut */
    bool durable;              /* whether changes are persisted at all */
    bool keep_sealed;          /* false if it predates everything that a diff can read */
    uint64_t attempts_at_tick;

    pthread_rwlock_t light_lock; /* taken before maps_lock; writers never take it */
    struct light_pair light;

    struct track_env *env;
    uint32_t volume;
};

int tracker_init(struct tracker *tracker, struct track_env *env, uint32_t volume, const char *name,
                 unsigned block_shift);
void tracker_destroy(struct tracker *tracker);

static inline struct gate *tracker_gate(struct tracker *tracker)
{
    return &tracker->gate;
}

enum mark_result {
    MARK_DONE,     /* marked and covered */
    MARK_NOT_DONE, /* nothing has changed */
    MARK_UNCOVERED /* newly marked, but the unit has aged meanwhile */
};

/* The usual write, inside the gate. Without `may_mark`, only for blocks that were marked before. */
static ALWAYS_INLINE enum mark_result tracker_try_mark(struct tracker *tracker, uint64_t first,
                                                       uint64_t last, bool may_mark)
{
    _Atomic uint64_t *word = live_map_word(tracker->active, first);
    if (UNLIKELY(!word || first / 64 != last / 64))
        return MARK_NOT_DONE;
    uint64_t mask = (~UINT64_C(0) >> (63 - (last - first))) << first % 64;
    if (!(mask & ~atomic_load(word)))
        return intent_is_hot(&tracker->intent, first, last) ? MARK_DONE : MARK_NOT_DONE;
    if (!may_mark || !intent_is_hot(&tracker->intent, first, last))
        return MARK_NOT_DONE;
    atomic_fetch_or(word, mask);
    return intent_is_hot(&tracker->intent, first, last) ? MARK_DONE : MARK_UNCOVERED;
}

/*
 * Any write, inside the gate: see that it is covered, or cover it; then mark it. Marking makes no
 * system call once tracker_make_tiles() has worked, which with `nowait` makes none either.
 */
int tracker_make_tiles(struct tracker *tracker, struct run blocks, bool nowait);
bool tracker_is_covered(struct tracker *tracker, struct run blocks);
int tracker_cover(struct tracker *tracker, const struct run *runs, size_t count);
int tracker_mark(struct tracker *tracker, struct run blocks);

/* True only if all were written since the last cut. */
bool tracker_has_marked(struct tracker *tracker, struct run blocks);

/* Marks outside any write. It commits. */
int tracker_mark_set(struct tracker *tracker, const struct block_set *set, uint32_t layer_flags);

/* With `from_next_cut`, the changes made so far are of no use; without, no write may be open. */
void tracker_set_durable(struct tracker *tracker, bool durable, bool from_next_cut);

/*
 * A cut: prepare; close and drain the gate; swap; open the gate; save into a transaction, which may
 * yield; commit; finish. Before the swap it can be abandoned. If the commit fails the sealed map
 * stays, and the next prepare saves it.
 */
int tracker_prepare(struct tracker *tracker, uint64_t blocks);
void tracker_abandon(struct tracker *tracker);
void tracker_swap(struct tracker *tracker, uint64_t layer);
void tracker_save_sealed(struct tracker *tracker, struct txn *txn);
void tracker_finish_cut(struct tracker *tracker);

/*
 * With no write open: makes room for another size; saves every mark, in a transaction that may
 * yield; and once that has committed, drops the cover.
 */
int tracker_reserve(struct tracker *tracker, uint64_t blocks);
void tracker_save_all(struct tracker *tracker, struct txn *txn);
void tracker_saved_all(struct tracker *tracker, uint64_t blocks);

/* Makes the first map of a volume that has been opened. */
int tracker_start(struct tracker *tracker, uint64_t blocks, uint64_t layer, bool durable);

/* Forgets the maps, once they are saved. */
void tracker_stop(struct tracker *tracker);
bool tracker_is_started(const struct tracker *tracker);

void tracker_rotate_light(struct tracker *tracker, uint64_t commit_id);
void tracker_forget_light(struct tracker *tracker);

/* Ages the cover, fully if a tick finds the volume idle. True if it should then be settled. */
bool tracker_age(struct tracker *tracker, enum ageing ageing);
int tracker_settle(struct tracker *tracker, bool *more);

/* After a cut: drops a large cover at once if nothing was written since, as nobody will miss it. */
void tracker_settle_if_quiet(struct tracker *tracker);

/* Sets the power-loss limit, 0 for none, and settles until it holds. */
int tracker_set_limit(struct tracker *tracker, uint64_t limit);

#endif
