#include "track/gate.h"

#include "base/error.h"
#include "base/os.h"

#include <stdlib.h>
#include <unistd.h>

#define SHARDS_MAX 128

int gate_init(struct gate *gate, struct events *events, const char *name)
{
    long cpus = sysconf(_SC_NPROCESSORS_CONF);
    uint32_t count = 1;
    while (count < SHARDS_MAX && (long)count < cpus)
        count *= 2;
    void *shards;
    if (posix_memalign(&shards, sizeof *gate->shards, count * sizeof *gate->shards))
        return fail_memory();
    memset(shards, 0, count * sizeof *gate->shards);
    *gate = (struct gate){.mask = count - 1,
                          .shards = shards,
                          .lock = PTHREAD_MUTEX_INITIALIZER,
                          .events = events,
                          .name = name};
    cond_init(&gate->changed);
    return 0;
}

void gate_destroy(struct gate *gate)
{
    pthread_cond_destroy(&gate->changed);
    free(gate->shards);
}

int gate_fail_faulty(void)
{
    return fail(CBT_E_INVALID, "a ticket was ended twice, so it is not known which writes are "
                               "open; close the volume once none is, and open it again");
}

/* Whoever looks may be in the middle of reporting another failure. */
static void report_fault(struct gate *gate)
{
    struct saved_error other;
    cbt_event event;
    error_save(&other, CBT_E_INVALID);
    event_describe(&event, CBT_EVENT_ERROR, gate_fail_faulty(), gate->name, NULL);
    events_post(gate->events, &event);
    error_restore(&other);
}

struct gate_counts gate_count(struct gate *gate)
{
    struct gate_counts counts = {0, 0, 0};
    bool faulty = false;
    for (uint32_t i = 0; i <= gate->mask; i++) {
        /* In this order, a write that comes and goes meanwhile cannot hide one that is open. */
        uint64_t cancelled = atomic_load(&gate->shards[i].cancelled);
        uint64_t left = atomic_load(&gate->shards[i].left);
        uint64_t entered = atomic_load(&gate->shards[i].entered);
        int32_t open = (int32_t)(entered - left);
        faulty |= open <= 0 && left != gate_sum(entered);
        counts.attempts += entered;
        counts.writes += entered - cancelled;
        counts.open += (uint64_t)MAX(open, 0);
    }
    if (faulty && !atomic_exchange(&gate->faulty, true))
        report_fault(gate);
    return counts;
}

bool gate_is_idle(struct gate *gate)
{
    return !gate_count(gate).open && !gate_is_faulty(gate);
}

void gate_mend(struct gate *gate)
{
    if (!gate_is_faulty(gate))
        return;
    for (uint32_t i = 0; i <= gate->mask; i++)
        gate->shards[i].left = gate_sum(gate->shards[i].entered);
    gate->faulty = false;
}

void gate_notify(struct gate *gate)
{
    pthread_mutex_lock(&gate->lock);
    if (gate_is_idle(gate) || gate_is_faulty(gate)) {
        pthread_cond_broadcast(&gate->changed);
        if (gate->unattended)
            events_want_work(gate->events);
    }
    pthread_mutex_unlock(&gate->lock);
}

void gate_cancel(struct gate *gate, struct gate_pass pass)
{
    atomic_fetch_add(&gate->shards[pass.shard].cancelled, 1);
    gate_leave(gate, pass);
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
    while (!(idle = gate_is_idle(gate)) && !gate_is_faulty(gate) &&
           cond_wait_until(&gate->changed, &gate->lock, deadline))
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
    mutex_lock_soon(&gate->lock);
    bool closed = atomic_load(&gate->closed);
    gate->refused |= closed;
    pthread_mutex_unlock(&gate->lock);
    return closed;
}
