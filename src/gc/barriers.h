/*
 * A volume's barriers. One is live while its checkpoint has data or the host holds it, and never
 * becomes live again. Readers keep a dead one in a versioned device's context until they are done.
 */
#ifndef CBT_GC_BARRIERS_H
#define CBT_GC_BARRIERS_H

#include "bitmap/block_set.h"
#include "track/gate.h"

#include <libcbt/barrier.h>

struct barrier;
struct context_list;

struct barriers {
    /* Raised only at a drained gate, so a writer may trust a zero without the lock. */
    atomic_uint live;
    /* For a versioned volume's writers. A list that was replaced is freed once the gate is idle. */
    _Atomic(struct context_list *) published;
    /* Rises whenever something may have become garbage. */
    _Atomic uint64_t epoch;

    pthread_mutex_t lock; /* guards the rest; only the events' lock is taken under it */
    struct array all;     /* of struct barrier *, by commit id */
    struct context_list *retired;
    uint64_t holders;
    bool versioned;
    struct gate *gate;
    struct events *events;
};

void barriers_init(struct barriers *set, bool versioned, struct gate *gate, struct events *events);
void barriers_destroy(struct barriers *set);

static inline bool barriers_any_live(const struct barriers *set)
{
    return atomic_load(&set->live) != 0;
}

uint64_t barriers_epoch(struct barriers *set);

/* Makes collection look again. */
void barriers_touch(struct barriers *set);

/* Above all others, at a drained gate. `blocks` is the volume's size at the cut. */
int barriers_add(struct barriers *set, uint64_t commit_id, uint64_t blocks, bool durable);

/* The checkpoint no longer needs it. An unknown id is ignored. */
void barriers_remove(struct barriers *set, uint64_t commit_id);

/* From now on, its copies are synced. */
void barriers_make_durable(struct barriers *set, uint64_t commit_id);

/* The data of commit ids first..last is gone, whoever holds it. */
void barriers_revoke(struct barriers *set, uint64_t first, uint64_t last);

bool barriers_is_live(struct barriers *set, uint64_t commit_id);

/* The lowest live one, or 0. */
uint64_t barriers_lowest(struct barriers *set);

int barriers_hold(struct barriers *set, uint64_t commit_id);
int barriers_unhold(struct barriers *set, uint64_t commit_id);
bool barriers_any_held(struct barriers *set);

/* A read pins, checks, reads, checks again and unpins: CBT_E_NO_DATA or CBT_E_RELEASED. */
int barriers_pin(struct barriers *set, uint64_t commit_id, struct barrier **barrier);
int barriers_check(struct barriers *set, const struct barrier *barrier, struct run blocks);
void barriers_unpin(struct barriers *set, struct barrier *barrier);

/* Gives up blocks of a barrier's data, once that is durable. */
int barriers_release_blocks(struct barriers *set, uint64_t commit_id,
                            const struct block_set *blocks);

enum need { NEED_NONE, NEED_TRANSIENT, NEED_DURABLE };

/* How much a version of these blocks that lived over [born, died) is needed. */
enum need barriers_need(struct barriers *set, uint64_t born, uint64_t died, struct run blocks);

/* How many live barriers lie in [born, died), counting no further than 2. */
unsigned barriers_count_between(struct barriers *set, uint64_t born, uint64_t died);

/* A number that changes when a live barrier in [born, died) goes, or releases more blocks. */
uint64_t barriers_census(struct barriers *set, uint64_t born, uint64_t died);

/* Inside the gate, for a versioned volume: fills in the barriers, which last until it is left. */
void barriers_borrow(struct barriers *set, cbt_context *context);

/* Copies up to `capacity` of those below `commit_id`, and returns how many there are. */
uint32_t barriers_copy(struct barriers *set, uint64_t commit_id, uint64_t *ids, uint32_t capacity);

#endif
