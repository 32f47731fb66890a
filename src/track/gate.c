#include "track/gate.h"

#include "base/error.h"
#include "base/os.h"

#include <stdlib.h>
#include <unistd.h>

#define SHARDS_MAX 128

int gate_init(struct gate *gate, struct events *events)
{
    long cpus = sysconf(_SC_NPROCESSORS_CONF);
    uint32_t count = 1;
    while (count < SHARDS_MAX && (long)count < cpus)
        count *= 2;
    void *shards;
    if (posix_memalign(&shards, sizeof *gate->shards, count * sizeof *gate->shards))
        return fail_memory();
    memset(shards, 0, count * sizeof *gate->shards);
    *gate = (struct gate){
        .mask = count - 1, .shards = shards, .lock = PTHREAD_MUTEX_INITIALIZER, .events = events};
    cond_init(&gate->changed);
    return 0;
}

void gate_destroy(struct gate *gate)
{
    pthread_cond_destroy(&gate->changed);
    free(gate->shards);
}

void gate_count(struct gate *gate, uint64_t *writes, uint64_t *open)
{
    *writes = 0;
    *open = 0;
    for (uint32_t i = 0; i <= gate->mask; i++) {
        /* In this order, a write that comes and goes meanwhile cannot hide one that is open. */
        uint64_t left = atomic_load(&gate->shards[i].left);
        uint64_t entered = atomic_load(&gate->shards[i].entered);
        *writes += entered;
        *open += entered - left;
    }
}

bool gate_is_idle(struct gate *gate)
{
    uint64_t writes;
    uint64_t open;
    gate_count(gate, &writes, &open);
    return !open;
}

void gate_notify(struct gate *gate)
{
    pthread_mutex_lock(&gate->lock);
    if (gate_is_idle(gate)) {
        pthread_cond_broadcast(&gate->changed);
        if (gate->unattended)
            events_want_work(gate->events);
    }
    pthread_mutex_unlock(&gate->lock);
}

void gate_cancel(struct gate *gate, uint32_t shard)
{
    atomic_fetch_sub(&gate->shards[shard].entered, 1);
    if (atomic_load(&gate->closed))
        gate_notify(gate);
}

void gate_close(struct gate *gate, bool unattended)
{
    pthread_mutex_lock(&gate->lock);
    gate->unattended = unattended;
    atomic_store(&gate->closed, true);
    pthread_mutex_unlock(&gate->lock);
}

void gate_open(struct gate *gate)
{
    pthread_mutex_lock(&gate->lock);
    atomic_store(&gate->closed, false);
    bool refused = gate->refused;
    gate->refused = false;
    gate->unattended = false;
    pthread_mutex_unlock(&gate->lock);
    pthread_cond_broadcast(&gate->changed);
    if (refused)
        events_writable(gate->events);
}

bool gate_drain(struct gate *gate, uint64_t deadline)
{
    /* Most writes end sooner than a sleeping thread could be woken. */
    for (int spins = 0; spins < 200; spins++)
        if (gate_is_idle(gate))
            return true;
    pthread_mutex_lock(&gate->lock);
    /* Idle once is enough: a writer that counts itself after that is about to back off. */
    bool idle;
    while (!(idle = gate_is_idle(gate)) && cond_wait_until(&gate->changed, &gate->lock, deadline))
        continue;
    pthread_mutex_unlock(&gate->lock);
    return idle || gate_is_idle(gate);
}

void gate_await_open(struct gate *gate, uint64_t deadline)
{
    pthread_mutex_lock(&gate->lock);
    /* At an unattended gate that has drained, the waiter is the one who can make the cut. */
    if (atomic_load(&gate->closed))
        cond_wait_until(&gate->changed, &gate->lock,
                        gate->unattended && gate_is_idle(gate) ? deadline_after(1) : deadline);
    pthread_mutex_unlock(&gate->lock);
}

bool gate_request_event(struct gate *gate)
{
    pthread_mutex_lock(&gate->lock);
    bool closed = atomic_load(&gate->closed);
    gate->refused |= closed;
    pthread_mutex_unlock(&gate->lock);
    return closed;
}
