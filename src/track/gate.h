/* Counts a volume's open writes, and lets a cut hold new ones back. */
#ifndef CBT_TRACK_GATE_H
#define CBT_TRACK_GATE_H

#include "base/events.h"
#include "base/os.h"
#include "base/util.h"

#include <pthread.h>
#include <stdatomic.h>

/*
 * One for each CPU. Two cache lines, as processors fetch them in pairs. The write that enters as
 * number n leaves by adding gate_sum(n + 1) - gate_sum(n). So the low half of `left` is a count,
 * and the whole is gate_sum(entered) just when each write has left once.
 */
struct gate_shard {
    _Alignas(128) _Atomic uint64_t entered;
    _Atomic uint64_t left;
    _Atomic uint64_t cancelled;
};

struct gate_pass {
    uint64_t shard;
    uint64_t token;
};

static inline uint64_t gate_sum(uint64_t count)
{
    uint32_t square = (uint32_t)count * (uint32_t)count;
    return count + ((uint64_t)(square * square) << 32);
}

/*
 * All atomics are sequentially consistent. A writer counts itself and then looks at `closed`; the
 * closer sets `closed` and then looks at the counts; so at least one of them sees the other.
 */
struct gate {
    atomic_bool closed;
    atomic_bool faulty;
    uint32_t mask;
    struct gate_shard *shards;

    pthread_mutex_t lock; /* for waiting, and the fields below; only the events' lock is under it */
    pthread_cond_t changed;
    bool unattended; /* nobody waits for the drain: call for background work instead */
    bool refused;    /* a CBT_NOWAIT write was turned away */
    struct events *events;
    const char *name;
};

/* `name` is for the event that tells of a fault, and must last. */
int gate_init(struct gate *gate, struct events *events, const char *name);
void gate_destroy(struct gate *gate);

void gate_notify(struct gate *gate);

/* Leaves, for a write that did not happen. */
void gate_cancel(struct gate *gate, struct gate_pass pass);

static inline bool gate_enter(struct gate *gate, struct gate_pass *pass)
{
    if (UNLIKELY(atomic_load(&gate->closed)))
        return false;
    pass->shard = current_cpu() & gate->mask;
    uint64_t number = atomic_fetch_add(&gate->shards[pass->shard].entered, 1);
    pass->token = gate_sum(number + 1) - gate_sum(number);
    if (LIKELY(!atomic_load(&gate->closed)))
        return true;
    gate_cancel(gate, *pass);
    return false;
}

static inline void gate_leave(struct gate *gate, struct gate_pass pass)
{
    struct gate_shard *shard = &gate->shards[pass.shard & gate->mask];
    uint64_t left = atomic_fetch_add(&shard->left, pass.token);
    if (UNLIKELY((int32_t)(atomic_load(&shard->entered) - left) <= 0 || atomic_load(&gate->closed)))
        gate_notify(gate);
}

/* A write has left twice, so nobody knows how many are open. The gate is then never idle. */
static inline bool gate_is_faulty(struct gate *gate)
{
    return atomic_load(&gate->faulty);
}

int gate_fail_faulty(void);

/* For when the volume has been closed. */
void gate_mend(struct gate *gate);

/* One closer at a time. */
void gate_close(struct gate *gate, bool unattended);
void gate_open(struct gate *gate);

/* True if every write that was open before the call has ended. */
bool gate_is_idle(struct gate *gate);

/* Waits for that at a closed gate. False at the deadline, or at a fault. */
bool gate_drain(struct gate *gate, uint64_t deadline);

void gate_await_open(struct gate *gate, uint64_t deadline);

/* If the gate is still closed, asks for CBT_EVENT_WRITABLE at its opening and returns true. */
bool gate_request_event(struct gate *gate);

struct gate_counts {
    uint64_t attempts;
    uint64_t writes;
    uint64_t open; /* at least that many, if it is faulty */
};

struct gate_counts gate_count(struct gate *gate);

#endif
