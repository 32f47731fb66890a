/* Counts a volume's open writes, and lets a cut hold new ones back. */
#ifndef CBT_TRACK_GATE_H
#define CBT_TRACK_GATE_H

#include "base/events.h"
#include "base/util.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

/* One for each CPU. Two cache lines, as processors fetch them in pairs. */
struct gate_shard {
    _Alignas(128) _Atomic uint64_t entered;
    _Atomic uint64_t left;
};

/*
 * All atomics are sequentially consistent. A writer counts itself and then looks at `closed`; the
 * closer sets `closed` and then looks at the counts; so at least one of them sees the other.
 */
struct gate {
    atomic_bool closed;
    uint32_t mask;
    struct gate_shard *shards;

    pthread_mutex_t lock; /* for waiting, and the fields below; only the events' lock is under it */
    pthread_cond_t changed;
    bool unattended; /* nobody waits for the drain: call for background work instead */
    bool refused;    /* a CBT_NOWAIT write was turned away */
    struct events *events;
};

int gate_init(struct gate *gate, struct events *events);
void gate_destroy(struct gate *gate);

void gate_notify(struct gate *gate);

/* Undoes gate_enter() for a write that did not happen. */
void gate_cancel(struct gate *gate, uint32_t shard);

static inline bool gate_enter(struct gate *gate, uint32_t *shard)
{
    if (UNLIKELY(atomic_load(&gate->closed)))
        return false;
    *shard = (uint32_t)sched_getcpu() & gate->mask;
    atomic_fetch_add(&gate->shards[*shard].entered, 1);
    if (LIKELY(!atomic_load(&gate->closed)))
        return true;
    gate_cancel(gate, *shard);
    return false;
}

static inline void gate_leave(struct gate *gate, uint32_t shard)
{
    atomic_fetch_add(&gate->shards[shard & gate->mask].left, 1);
    if (UNLIKELY(atomic_load(&gate->closed)))
        gate_notify(gate);
}

/* One closer at a time. */
void gate_close(struct gate *gate, bool unattended);
void gate_open(struct gate *gate);

/* True if every write that was open before the call has ended. */
bool gate_is_idle(struct gate *gate);

/* Waits for that at a closed gate. False at the deadline. */
bool gate_drain(struct gate *gate, uint64_t deadline);

void gate_await_open(struct gate *gate, uint64_t deadline);

/* If the gate is still closed, asks for CBT_EVENT_WRITABLE at its opening and returns true. */
bool gate_request_event(struct gate *gate);

void gate_count(struct gate *gate, uint64_t *writes, uint64_t *open);

#endif
